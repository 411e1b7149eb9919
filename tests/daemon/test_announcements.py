import subprocess
import sys
from types import SimpleNamespace

import psutil

from modware.daemon.monitor import Monitor
from modware.runtime import files
from modware.runtime.events import Events


async def test_a_starting_service_clears_away_the_dead_but_not_one_that_proc_hides(
    tmp_path, monkeypatch
):
    """The lab's MQTT story has the real thing: systemd's ProtectProc."""
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    files.make_directory(run := tmp_path / "run")
    hidden = psutil.Process().ppid()
    for pid in (dead.pid, hidden):
        (run / f"{pid}.json").touch()
    monkeypatch.setattr(psutil, "PROCFS_PATH", str(tmp_path))
    monitor = Monitor(SimpleNamespace(events=Events()))
    await monitor.start(tmp_path, None)
    monitor.stop()
    assert [path.name for path in run.iterdir()] == [f"{hidden}.json"]
