import subprocess
from pathlib import Path

from modware.wireshark import plugin_folder
from tests.support.plant import run
from tests.support.tools import need
from tests.support.wireshark import environment


def test_install_puts_the_printed_plugin_where_tshark_looks_and_replaces_an_old_one(tmp_path):
    folders = subprocess.run(
        [need("tshark"), "-G", "folders"], capture_output=True, text=True, env=environment(tmp_path)
    ).stdout
    line = next(line for line in folders.splitlines() if line.startswith("Personal Lua Plugins"))
    path = Path(line.split("\t")[1], "modware.lua")
    assert path.is_relative_to(tmp_path)
    path.parent.mkdir(parents=True)
    path.write_text("an old one")
    assert str(path) in run("modware", "dissector", "--install", env={"HOME": str(tmp_path)}).stdout
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == run("modware", "dissector").stdout


def test_a_plugin_folder_that_cannot_be_made_gets_one_line(tmp_path):
    (tmp_path / ".local").touch()
    done = run("modware", "dissector", "--install", env={"HOME": str(tmp_path)}, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("error: cannot create") and done.stderr.count("\n") == 1


def test_windows_and_macos_have_their_documented_plugin_folders(monkeypatch):
    monkeypatch.setenv("HOME", "/home")
    monkeypatch.setenv("APPDATA", "/roaming")
    monkeypatch.delenv("WIRESHARK_CONFIG_DIR", raising=False)
    assert plugin_folder("win32") == Path("/roaming/Wireshark/plugins")
    assert plugin_folder("darwin") == Path("/home/.local/lib/wireshark/plugins")
    monkeypatch.setenv("WIRESHARK_CONFIG_DIR", "/portable")
    assert plugin_folder("win32") == Path("/portable/plugins")
