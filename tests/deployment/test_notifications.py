import signal
import socket

from modware.daemon import systemd
from modware.errors import SetupError


def listener(path):
    sock = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    sock.bind(str(path))
    sock.settimeout(20)
    return sock


def test_systemd_hears_what_the_playbook_waits_for(plant, tmp_path):
    plant.enroll_pair()
    with listener(tmp_path / "n") as heard:
        client = plant.start_client(env={"NOTIFY_SOCKET": str(tmp_path / "n")})
        assert heard.recv(4096) == b"READY=1"
        client.signal(signal.SIGHUP)
        assert heard.recv(4096) == b"STATUS=Reload 1 applied"
        plant.client_config(metrics=plant.ports["metrics"])
        client.signal(signal.SIGHUP)
        refusal = heard.recv(4096)
        assert refusal.startswith(b"STATUS=Reload 2 refused")
        assert b"needs a restart" in refusal


def test_an_error_cannot_add_a_line_to_a_notification(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    with listener(tmp_path / "n") as heard:
        systemd.report_reload(1, SetupError("bad_config", "x\nSTOPPING=1"))
        assert heard.recv(4096) == rb"STATUS=Reload 1 refused: x\nSTOPPING=1"
