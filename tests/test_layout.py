"""Which package may import what."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "modware"


def imports(directory):
    for path in directory.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("package", ["modbus", "protocol"])
def test_the_logic_has_no_io_and_no_clock(package):
    used = set(imports(SOURCE / package))
    assert not used & {"asyncio", "socket", "time", "datetime", "pathlib", "threading", "structlog"}


def lint_imports(root):
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    environment = {**os.environ, "PYTHONPATH": str(root)}
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)


def test_imports_run_only_downward_and_in_no_circle():
    """The order of the folders is in pyproject.toml."""
    done = lint_imports(SOURCE.parent)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_upward_import_a_circle_and_a_new_folder_are_each_noticed(tmp_path):
    for name in ("modware", "keyserver"):
        shutil.copytree(SOURCE.parent / name, tmp_path / name)
    shutil.copy(SOURCE.parent / "pyproject.toml", tmp_path)
    for path, imported in (
        ("modware/modbus/crc.py", "modware.protocol.limits"),
        ("keyserver/replica/member.py", "keyserver.replica.service"),
    ):
        with (tmp_path / path).open("a") as file:
            file.write(f"if TYPE_CHECKING:\n    import {imported}\n")
    (tmp_path / "modware" / "client" / "stray.py").touch()
    said = lint_imports(tmp_path).stdout
    for contract in ("The folders of modware", "The folders of a client", "No circle"):
        assert f"{contract} BROKEN" in said
    assert "keyserver.replica" in said


def test_a_proxy_loads_no_database_library_and_no_extra():
    script = "import sys, modware.cli.main, modware.cli.proxies; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "modware.server.devices.line" in loaded
    heavy = {"sqlalchemy", "alembic", "serialx", "paho", "pkcs11", "prometheus_client"}
    assert not heavy & set(loaded)


def test_the_mqtt_extra_declares_and_caps_the_one_library_that_it_uses():
    project = tomllib.loads((SOURCE.parent / "pyproject.toml").read_text())["project"]
    [needed] = project["optional-dependencies"]["mqtt"]
    assert needed.startswith("paho-mqtt>=") and ",<" in needed
    assert "aiomqtt" not in set(imports(SOURCE))


def test_no_private_name_of_paho_is_used():
    """In the bridge, a private name may only be one of the class's own, reached through `self`."""
    for path in [*(SOURCE / "client" / "mqtt").glob("*.py"), SOURCE / "cli" / "mqtt.py"]:
        for node in ast.walk(ast.parse(path.read_text())):
            names = []
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                names = [node.attr]
            elif isinstance(node, ast.Import | ast.ImportFrom):
                names = ast.unparse(node).replace(".", " ").split()
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
                names = [ast.unparse(node.args[1]).strip("'")]
            elif isinstance(node, ast.ClassDef):  # a subclass could override one
                assert "Client" not in " ".join(map(ast.unparse, node.bases)), path
            private = {name for name in names if name.startswith("_") and not name.endswith("__")}
            assert private <= {"_replace"}, f"{path}, line {node.lineno}"  # a NamedTuple's
