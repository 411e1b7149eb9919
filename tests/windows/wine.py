"""A Windows Python under wine, set up once in build/windows. Its paths have spaces on purpose."""

import contextlib
import functools
import hashlib
import os
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.tools import need

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build" / "windows"
HOME = BUILD / "Python 311"
VENV = BUILD / "Modware venv"
PREFIX = BUILD / "prefix"
SITE = VENV / "Lib" / "site-packages"

PYTHON = "python=3.11.9=h631f459_0_cpython"  # conda-forge's build for Windows
# pip judges markers by the machine that it runs on, so it would miss pywin32 and colorama.
EXTRA = (
    "pywin32",
    "colorama",
    "pytest",
    "pytest-asyncio",
    "pytest-timeout",
    "hypothesis",
    "pymodbus",
)
_PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")


def windows_path(path):
    return "Z:" + str(path).replace("/", "\\")


def environment():
    return {
        **{name: os.environ[name] for name in ("PATH", "HOME", "CI") if name in os.environ},
        "LC_ALL": "C.UTF-8",
        "WINEPREFIX": str(PREFIX),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=",
        # What a venv's python.exe sets before it starts the real one, whose pid the tests need.
        "__PYVENV_LAUNCHER__": windows_path(VENV / "Scripts" / "python.exe"),
    }


def python(*words):
    """Paths among the words become Windows paths."""
    words = (windows_path(word) if isinstance(word, Path) else str(word) for word in words)
    return [need("wine"), windows_path(HOME / "python.exe"), *words]


def popen(arguments, env=None, **options):
    """Wine makes up an ACL from a file's mode, and inherits none: the umask stands in for that."""
    options = {"stdin": subprocess.DEVNULL, "umask": 0o077} | options
    return subprocess.Popen(arguments, env=environment() | (env or {}), **options)


def run(arguments, timeout=120, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with popen(arguments, encoding="utf-8", errors="replace", **pipes, **options) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        finally:
            process.kill()
    return subprocess.CompletedProcess(arguments, process.returncode, out, err)


def _quietly(*arguments, **options):
    """Wine's own background processes would hold a pipe open."""
    nowhere = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return popen(arguments, **nowhere, **options).wait(300)


def _wineserver(*flags):
    return _quietly(need("wineserver", "/usr/lib/wine"), *flags)


def boot():
    """Starts this prefix's Windows, with its automatic services, or makes it first."""
    PREFIX.mkdir(parents=True, exist_ok=True)
    _wineserver("--persistent")
    assert _quietly(need("wine"), "cmd", "/c", "exit") == 0, f"wine failed; delete {BUILD}"


def power_off():
    """Ends every process of this prefix, and of no other."""
    _wineserver("--kill")
    _wineserver("--wait")


@contextlib.contextmanager
def running():
    set_up()
    boot()
    try:
        yield
    finally:
        power_off()


def _requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *EXTRA]
    wanted += [each for name in ("serial", "mqtt", "console", "xlsx") for each in extras[name]]
    return [each for each in wanted if ";" not in each]


@functools.cache
def set_up():
    for tool in ("wine", "ld", "micromamba"):
        need(tool)
    recipe = (str(ROOT), PYTHON, *_requirements(), (ROOT / "constraints.txt").read_text())
    stamp, digest = BUILD / "ready", hashlib.sha256("\n".join(recipe).encode()).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    power_off()
    shutil.rmtree(BUILD, ignore_errors=True)
    BUILD.mkdir(parents=True)
    with ThreadPoolExecutor() as pool:
        for step in [
            pool.submit(each) for each in (_make_prefix, _unpack_python, _install_packages)
        ]:
            step.result()
    stamp.write_text(digest)


def _make_prefix():
    """Wine gives a service 10 s to answer, which is too little on a busy machine."""
    boot()
    control = r"HKLM\System\CurrentControlSet\Control"
    _quietly(need("wine"), "reg", "add", control, "/v", "ServicesPipeTimeout", "/d", "120000", "/f")
    power_off()


def _unpack_python():
    source = ("--channel", "conda-forge", "--override-channels", "--platform", "win-64")
    fetched = BUILD / "conda"
    create = (need("micromamba"), "create", "--yes", "--quiet", "--no-pyc", "--prefix", fetched)
    subprocess.run([*create, *source, PYTHON], check=True)
    for folder in ("Lib", "DLLs"):
        shutil.copytree(fetched / folder, HOME / folder)
    # Beside python.exe, libraries need no PATH. Wine has its own C runtime.
    for path in (
        *fetched.glob("*.exe"),
        *fetched.glob("*.dll"),
        *fetched.glob("Library/bin/*.dll"),
    ):
        if not path.name.startswith(("api-ms-", "ucrtbase")):
            shutil.copy(path, HOME)
    shutil.rmtree(fetched)
    # `cryptography` imports ProcessPrng, which wine 8 lacks.
    exports = BUILD / "bcryptprimitives.def"
    exports.write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")
    library = HOME / "bcryptprimitives.dll"
    subprocess.run(
        ["ld", "-m", "i386pep", "--shared", "-e", "0", "-o", library, exports], check=True
    )
    (VENV / "Scripts").mkdir(parents=True)
    for path in filter(Path.is_file, HOME.iterdir()):  # for whatever starts sys.executable
        shutil.copy(path, VENV / "Scripts")


def _install_packages():
    target = ("--platform", "win_amd64", "--python-version", "3.11", "--only-binary", ":all:")
    pinned = ("--constraint", ROOT / "constraints.txt", "--root-user-action", "ignore")
    install = ("install", "--no-compile", "--target", SITE, *target, *pinned)
    subprocess.run([*_PIP, *install, *_requirements()], check=True)
    (SITE / "modware.pth").write_text(windows_path(ROOT))
    settings = f"home = {windows_path(HOME)}\ninclude-system-site-packages = false\n"
    (VENV / "pyvenv.cfg").write_text(settings)
