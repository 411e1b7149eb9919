"""Does all that needs the internet, then runs the stories where there is none.

Each story gets its own network, mounts and process ids. However it ends, the kernel takes the
containers, their disks and the bridge away with it. What is left is the cache in build/lab.
"""

import contextlib
import hashlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.deployment.lab import cgroups, wheels
from tests.deployment.lab.hosts import ROOT

STORIES = ("scenario", "from_release", "own_playbook")
"""Each begins with empty hosts. `-k NAME` runs one alone."""
NO_TESTS = 5  # pytest's exit status
SUITE = "bookworm"
# No pip and no python3-venv: the playbook must do without them.
PACKAGES = "systemd,systemd-sysv,dbus,openssh-server,sudo,python3,nftables,iproute2"
TOOLS = {
    "debootstrap": "debootstrap",
    "systemd-nspawn": "systemd-container",
    "ip": "iproute2",
    "nft": "nftables",
    "ssh": "openssh-client",
}


def run(*words):
    if subprocess.run([*map(str, words)]).returncode:
        sys.exit(f"error: {' '.join(map(str, words[:3]))} failed; see its message above")


def mirror():
    """The one that this machine's apt uses, or else debootstrap's own choice."""
    if "DEBIAN_MIRROR" in os.environ:
        return [os.environ["DEBIAN_MIRROR"]]
    if not shutil.which("apt-get"):
        return []
    asked = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    return subprocess.run(asked, capture_output=True, text=True).stdout.split()[:1]


def debian_tree():
    tree = ROOT / "build/lab" / f"{SUITE}-{hashlib.sha256(PACKAGES.encode()).hexdigest()[:8]}"
    if not tree.exists():
        print(f"Installing Debian into {tree}. It takes a few minutes, once.", flush=True)
        tree.parent.mkdir(0o700, parents=True, exist_ok=True)
        partial = tree.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        # In its own mount namespace, so that an interruption leaves no /proc mounted in the tree.
        options = ("--variant=minbase", f"--include={PACKAGES}", SUITE, partial, *mirror())
        run("unshare", "--mount", "sh", "-c", 'debootstrap "$@" >/dev/null', "sh", *options)
        shutil.rmtree(partial / "var/cache/apt/archives")
        partial.rename(tree)
    return tree


def run_apart(command, environment):
    with cgroups.own() as group:
        apart = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        child = subprocess.Popen(
            [*apart, sys.executable, "-m", *command], env=environment | {"LAB_CGROUP": group}
        )
        try:
            return child.wait()
        finally:
            child.kill()


def main():
    if sys.platform != "linux" or os.geteuid() != 0:
        sys.exit("error: the lab boots containers; run it on Linux, as root")
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if missing := [package for tool, package in TOOLS.items() if not shutil.which(tool)]:
        sys.exit(f"error: the lab needs more tools; run: apt-get install {' '.join(missing)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    tree = debian_tree()
    options = ["-xv", "--tb=short", "--timeout=1800", *sys.argv[1:]]
    commands = {s: ["pytest", Path(__file__).with_name(f"{s}.py"), *options] for s in STORIES}
    if sys.argv[1:] == ["--shell"]:
        commands = {"shell": ["tests.deployment.lab.hosts"]}
    with tempfile.TemporaryDirectory(prefix="modware-lab-") as work:
        wheels.gather(Path(work))
        environment = {**os.environ, "LAB_TREE": str(tree), "LAB_WORK": work}
        statuses = {
            run_apart(command, environment | {"LAB_STORY": story})
            for story, command in commands.items()
        }
    return max(statuses - {NO_TESTS}, default=NO_TESTS)


with contextlib.suppress(KeyboardInterrupt):
    sys.exit(main())
sys.exit(130)
