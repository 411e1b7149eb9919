"""Packs this checkout, pip and the dependencies into one tar file that installs without a network.

The same checkout gives the same bytes, so the file's checksum tells whether a host is up to date.
"""

import argparse
import io
import itertools
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CONSTRAINTS = ROOT / "constraints.txt"
EXTRAS = "serial,mqtt,pkcs11,postgres,console,xlsx"
GLIBC_MINORS = range(17, 37)  # up to Debian 12's


def pip(*words: object) -> None:
    command = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    # Old and new versions of pip differ in which of these also pins the build tool.
    pins = dict.fromkeys(("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"), CONSTRAINTS.as_uri())
    if subprocess.run([*command, *map(str, words)], env=os.environ | pins).returncode:
        sys.exit(f"error: pip {words[0]} failed; see its message above")


def download(directory: Path, wheel: Path, machine: str, python: str) -> None:
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in GLIBC_MINORS)]
    target = [f"--python-version={python}", *(f"--platform={tag}_{machine}" for tag in tags)]
    pip("download", "--dest", directory, "--only-binary=:all:", *target, f"{wheel}[{EXTRAS}]")


def pack(paths: list[Path], out: Path) -> None:
    out.parent.mkdir(parents=True, exist_ok=True)
    staged = out.with_name(out.name + ".new")
    with tarfile.open(staged, "w") as archive:
        for path in sorted(paths, key=lambda path: path.name):
            member, content = tarfile.TarInfo(path.name), path.read_bytes()
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    staged.replace(out)


def main() -> None:
    machine = platform.machine().replace("arm64", "aarch64")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    parser.add_argument("--machine", nargs="+", default=[machine], help="the hosts' `uname -m`")
    parser.add_argument("--python", nargs="+", default=["3.11"], help="the hosts' Python versions")
    parser.add_argument("--no-dependencies", action="store_true", help="hosts will download them")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        pip("wheel", "--no-deps", "--wheel-dir", directory, ROOT)
        (wheel,) = directory.iterdir()
        # Debian's Python has no pip, and a host without a network cannot get one.
        pip("download", "--dest", directory, "pip")
        if not arguments.no_dependencies:
            for target in itertools.product(arguments.machine, arguments.python):
                download(directory, wheel, *target)
        pack([*directory.iterdir(), CONSTRAINTS], arguments.out)


if __name__ == "__main__":
    main()
