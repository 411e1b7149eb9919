"""Carries out the steps of a story, and tells `Promises` what was done."""

from tests.lifetime import evidence
from tests.lifetime.story import PAIRS, PROXIES, SERVERS
from tests.support.simulation.fleet import KEYSERVER

_WITH_MAC = SERVERS[0]  # the other is enrolled without one


class Actions:
    """Each public method is a step, and takes the step's other words."""

    def __init__(self, fleet, promises, judge):
        self._fleet, self._promises, self._judge = fleet, promises, judge
        self._backups, self._images = {}, {}
        for name in PROXIES:
            self.replace(name)
        for pair in PAIRS:
            self.allow(*pair)
        fleet.run(1)
        judge.check()

    def __call__(self, step):
        verb, *words = step.split()
        getattr(self, verb.replace("-", "_"))(*words)

    def check(self):
        self._judge.check()

    # Time

    def wait(self, seconds):
        self._fleet.run(float(seconds), slack=0.25 if float(seconds) > 1 else 0)

    def minutes(self, count):
        self._fleet.idle(minutes=int(count))

    def days(self, count):
        self._fleet.days_pass(int(count), then=0)
        self._judge.tally["days"] += int(count)

    def clock(self, name, days_ahead):
        self._fleet.set_clock(name, float(days_ahead))

    # Accidents

    def cut(self, one, other):
        self._fleet.cut(one, other)
        self._promises.interrupted(one, other)

    def heal(self, one, other):
        self._fleet.heal(one, other)

    def stop(self, name):
        self._fleet.stop(name)
        self._promises.interrupted(name)

    def kill(self, name):
        self._fleet.kill(name)
        self._promises.interrupted(name)

    def unplug(self, name):
        self._fleet.kill(name, power_cut=True)
        self._promises.interrupted(name)

    def start(self, name):
        if not self._fleet.is_running(name):
            self._fleet.start(name)

    def new_mac(self, server):
        self._fleet.change_mac(server)

    # The operator

    def allow(self, client, server):
        self._promises.rules.add((client, server))
        self._judge.check_output(self._fleet.allow(client, server))

    def deny(self, client, server):
        self._promises.denied((client, server))
        self._judge.check_output(self._fleet.keyserver("deny", client, server))

    def revoke(self, name):
        self._promises.revoked(name)
        self._judge.check_output(self._fleet.keyserver("revoke", name))

    def steal(self, client, thief):
        """The operator notices, and revokes the client."""
        self._fleet.steal(client, thief)
        self._promises.boxes[thief] = self._promises.boxes[client]
        self._fleet.run(0.1)  # so that the revocation finds the thief's sessions open
        self.revoke(client)

    def rotate(self, name):
        if name == KEYSERVER or name in self._promises.enrolled:
            self._fleet.keyserver("rotate", name, "--wait", "0")

    def force(self, name):
        # It may be refused, for one because no rotation waits.
        if self._fleet.try_keyserver("rotate", name, "--force", "--wait", "0").status == 0:
            self._promises.forced(name)
            self._judge.tally["forced rotations"] += 1

    def replace(self, name):
        fleet = self._fleet
        if fleet.is_running(KEYSERVER) and fleet.reaches(name, KEYSERVER):
            mac = ("--mac", fleet.mac(name)) if name == _WITH_MAC else ()
            fleet.enroll(name, "--replace", *mac)
            self._promises.joined(name)

    def enroll_mac(self, server):
        if server == _WITH_MAC:
            self._fleet.keyserver("set", server, "--mac", self._fleet.mac(server))

    def mend(self):
        """Enroll again whatever the manual says must be, and nothing else."""
        live = evidence.live_keys(self._fleet)
        for name in PROXIES:
            if self._promises.must_enroll_again(name, live):
                self.replace(name)

    def backup(self, label):
        self._backups[label] = self._fleet.backup(), self._promises.snapshot()

    def restore(self, label, where):
        if label not in self._backups:
            return
        fleet, (file, snapshot) = self._fleet, self._backups[label]
        before = evidence.live_keys(fleet), evidence.keyserver_keys(fleet)
        if where == "elsewhere":
            fleet.restore_elsewhere(file)
        elif (result := fleet.try_keyserver("restore", file)).status:
            # An earlier restore went back, and the KeyServer's key has taken another course since.
            assert "of another KeyServer" in result.err, result.err
            return
        self._promises.restored(snapshot, *before)
        self._judge.tally[f"restores {where}"] += 1

    def image(self, name, label):
        self._images[label] = name, self._fleet.take_image(name), self._promises.snapshot()

    def put_back(self, label):
        if label in self._images:
            name, directory, snapshot = self._images[label]
            self._fleet.boot_image(name, directory)
            self._promises.image_put_back(name, snapshot)
            self._judge.tally["images put back"] += 1
