"""Installs and removes services. Each runs as NT SERVICE\\<name>, an account without a password
that Windows makes for it, and that has no more rights than any user.
"""

import contextlib
import os
import site
import subprocess
import sys
import time
import winreg
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import psutil
import win32service as scm
import winerror

import modware
from modware.daemon import monitor
from modware.daemon.windows.plan import ServicePlan
from modware.errors import SetupError, os_reason
from modware.runtime import files
from modware.runtime.windows import acl
from modware.runtime.windows.errors import as_os_error

assert sys.platform == "win32"

_SERVICES = r"SYSTEM\CurrentControlSet\Services"
_RECORD = "Modware"  # a value in the service's own key, which Windows deletes with it
_RESTART_DELAYS = (1, 1, 5)  # seconds; the last is repeated for ever
_FAILURES_FORGOTTEN = 600
_START_WAIT, _STOP_WAIT = 120.0, 45.0
_FIXES = {
    winerror.ERROR_ACCESS_DENIED: 'open the terminal with "Run as administrator"',
    winerror.ERROR_SERVICE_EXISTS: "uninstall it first, or choose another --name",
    winerror.ERROR_DUPLICATE_SERVICE_NAME: "choose another --name",
    winerror.ERROR_SERVICE_MARKED_FOR_DELETE: "close the Services window, and try again",
    winerror.ERROR_SERVICE_LOGON_FAILED: "in the group policy, give NT SERVICE\\ALL SERVICES the "
    'right "Log on as a service"',
}


class Record(files.Stored, frozen=True):
    """What `uninstall` needs to know."""

    program: str
    source: str
    keys: str
    granted: list[str]


@contextlib.contextmanager
def _explained(action: str, name: str) -> Iterator[None]:
    try:
        with as_os_error():
            yield
    except OSError as error:
        fix = _FIXES.get(error.winerror, "see the System log in the Event Viewer")
        raise SetupError(
            "service_error", f"cannot {action} the service {name}: {os_reason(error)}; {fix}"
        ) from None


@contextlib.contextmanager
def _tolerating(code: int) -> Iterator[None]:
    try:
        yield
    except scm.error as error:
        if error.winerror != code:
            raise


@contextlib.contextmanager
def _closing(handle: Any) -> Iterator[Any]:
    try:
        yield handle
    finally:
        scm.CloseServiceHandle(handle)


def installed() -> dict[str, Record]:
    """Modware's own services, by name."""
    found = {}
    with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, _SERVICES) as services:
        for index in range(winreg.QueryInfoKey(services)[0]):
            with contextlib.suppress(OSError, TypeError, msgspec.MsgspecError):
                with winreg.OpenKey(services, name := winreg.EnumKey(services, index)) as key:
                    text = winreg.QueryValueEx(key, _RECORD)[0]
                found[name] = msgspec.json.decode(text, type=Record)
    return found


def _python() -> Path:
    """The real interpreter, even in a venv."""
    return Path(getattr(sys, "_base_executable", sys.executable))


def _site_directories() -> list[str]:
    known = {*site.getsitepackages(), site.getusersitepackages()}
    return [directory for directory in sys.path if directory in known]


def _check_program() -> list[str]:
    """Returns warnings."""
    warnings = []
    for path in (_python().parent, *map(Path, _site_directories()), Path(modware.__path__[0])):
        with files.explained("read", path):
            access = acl.read(path)
        if "WindowsApps" in path.parts or not access.lets_all_users(acl.READS):
            raise SetupError(
                "program_private",
                f"a service cannot use {path}; install Python for all users, not from the "
                "Microsoft Store, and Modware under C:\\Program Files",
            )
        if access.lets_all_users(acl.CHANGES):
            warnings.append(
                f"any user can change the program in {path}, and so get the keys; "
                "install it under C:\\Program Files"
            )
    return warnings[:1]


def _command_line(plan: ServicePlan) -> str:
    launch = Path(__file__).with_name("launch.py")
    words = ["-I", "-S", launch, os.pathsep.join(_site_directories()), plan.log, *plan.command]
    return f'"{_python()}" {subprocess.list2cmdline(map(str, words))}'


def install(plan: ServicePlan) -> list[str]:
    """Returns warnings once it is serving. If it does not start, it is removed again."""
    warnings = _check_program()
    if plan.source != plan.keys and acl.read(plan.source).lets_all_users(acl.CHANGES):
        warnings.append(f"any user can change {plan.source}; keep it under C:\\ProgramData")
    granted = [str(path) for path in (*plan.secrets, *plan.reads, *plan.writes)]
    record = Record(files.FORMAT, plan.command[0], str(plan.source), str(plan.keys), granted)
    with _explained("install", plan.name), _closing(_create(plan)) as service:
        try:
            place = rf"{_SERVICES}\{plan.name}"
            with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, place, access=winreg.KEY_WRITE) as key:
                text = msgspec.json.encode(record).decode()
                winreg.SetValueEx(key, _RECORD, 0, winreg.REG_SZ, text)
            _configure(service, plan)
            _grant(plan)
            _start(service, plan)
            _restart_after_failures(service)  # only now, so that a first failure stays visible
        except BaseException:
            with contextlib.suppress(SetupError):  # the first error says more
                _remove(service, plan.name, record)
            raise
    return warnings


def _create(plan: ServicePlan) -> Any:
    with _closing(scm.OpenSCManager(None, None, scm.SC_MANAGER_CREATE_SERVICE)) as manager:
        return scm.CreateService(
            manager, plan.name, plan.name, scm.SERVICE_ALL_ACCESS,
            scm.SERVICE_WIN32_OWN_PROCESS, scm.SERVICE_AUTO_START, scm.SERVICE_ERROR_NORMAL,
            _command_line(plan), None, False, None, f"NT SERVICE\\{plan.name}", None,
        )  # fmt: skip


def _configure(service: Any, plan: ServicePlan) -> None:
    description = f"Modware secures Modbus. This runs with {plan.source}."
    scm.ChangeServiceConfig2(service, scm.SERVICE_CONFIG_DESCRIPTION, description)
    kept = ["SeChangeNotifyPrivilege"]  # with that of impersonation, it could become SYSTEM
    with _tolerating(winerror.ERROR_INVALID_LEVEL):  # wine lacks this setting
        scm.ChangeServiceConfig2(service, scm.SERVICE_CONFIG_REQUIRED_PRIVILEGES_INFO, kept)


def _restart_after_failures(service: Any) -> None:
    actions = [(scm.SC_ACTION_RESTART, seconds * 1000) for seconds in _RESTART_DELAYS]
    policy = {
        "ResetPeriod": _FAILURES_FORGOTTEN,
        "RebootMsg": "",
        "Command": "",
        "Actions": actions,
    }
    scm.ChangeServiceConfig2(service, scm.SERVICE_CONFIG_FAILURE_ACTIONS, policy)


def _grant(plan: ServicePlan) -> None:
    sid = acl.service_sid(plan.name)
    files.make_directory(plan.log.parent)
    for path in (plan.keys, *plan.secrets):
        with files.explained("protect", path):
            rights = acl.MODIFY if path == plan.keys else acl.READ
            acl.reserve(path, {sid, *acl.read(path).services()}, rights)
    for paths, rights in ((plan.reads, acl.READ), (plan.writes, acl.MODIFY)):
        for path in (path for path in paths if not path.is_relative_to(plan.keys)):
            with files.explained("give the service", path):
                acl.set_rights(path, sid, rights)


def _state(service: Any) -> tuple[int, int]:
    """And its process id. Wine goes on reporting a dead process as running."""
    status: Any = scm.QueryServiceStatusEx(service)
    pid = status["ProcessId"]
    return scm.SERVICE_STOPPED if pid and not psutil.pid_exists(pid) else status[
        "CurrentState"
    ], pid


def _start(service: Any, plan: ServicePlan) -> None:
    before = plan.log.stat().st_size if plan.log.exists() else 0
    give_up, why = time.monotonic() + _START_WAIT, f"it is not ready after {_START_WAIT:g} s"
    scm.StartService(service, None)
    while time.monotonic() < give_up:
        state, pid = _state(service)
        if state == scm.SERVICE_STOPPED:
            said = plan.log.read_bytes()[before:] if plan.log.exists() else b""
            lines = said.decode(errors="replace").splitlines() or ["it logged nothing"]
            why = lines[-1].removeprefix("error: ")
            break
        if any(each.pid == str(pid) and each.status() for each in monitor.announced(plan.keys)):
            return
        time.sleep(0.1)
    raise SetupError("service_failed", f"{plan.name} did not start, and is not installed: {why}")


def uninstall(name: str, record: Record) -> None:
    if record.format != files.FORMAT:
        raise SetupError("newer_format", f"{name} has format {record.format}; upgrade Modware")
    with (
        _explained("remove", name),
        _closing(scm.OpenSCManager(None, None, scm.SC_MANAGER_CONNECT)) as manager,
        _closing(scm.OpenService(manager, name, scm.SERVICE_ALL_ACCESS)) as service,
    ):
        _remove(service, name, record)


def _remove(service: Any, name: str, record: Record) -> None:
    # First, so that a restart that Windows has already planned cannot bring it back.
    with _tolerating(winerror.ERROR_SERVICE_MARKED_FOR_DELETE):
        scm.DeleteService(service)
    give_up = time.monotonic() + _STOP_WAIT
    while (state := _state(service)[0]) != scm.SERVICE_STOPPED:
        if time.monotonic() > give_up:
            raise SetupError("hung", f"{name} does not stop; restart the PC to finish removing it")
        if state == scm.SERVICE_RUNNING:
            with contextlib.suppress(OSError), as_os_error():  # it may be stopping by itself
                scm.ControlService(service, scm.SERVICE_CONTROL_STOP)
        time.sleep(0.1)
    sid = acl.service_sid(name)
    for path in map(Path, (record.keys, *record.granted)):
        with files.explained("take back the service's rights to", path):
            if str(path) == record.keys and path.exists():
                acl.reserve(path, acl.read(path).services() - {sid}, acl.MODIFY)
            elif path.exists():
                acl.set_rights(path, sid, 0)
