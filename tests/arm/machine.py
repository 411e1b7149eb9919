"""Debian's Python for another processor, unpacked in a directory and run under qemu.

It needs no root and no binfmt, and changes nothing outside that directory.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

TOOLS = {"apt-get": "apt", "dpkg-deb": "dpkg"}
"""Each with its Debian package."""


def _download(directory, architecture, packages):
    """With this machine's apt sources, but with lists and a cache of its own."""
    for name in ("state/lists/partial", "cache/archives/partial"):
        (directory / name).mkdir(parents=True, exist_ok=True)
    (directory / "status").touch()
    # This file is read after the machine's own, whose hooks would act on the machine.
    (directory / "apt.conf").write_text(f"""
        #clear APT::Update;
        #clear APT::Architectures;
        #clear DPkg;
        APT::Architecture "{architecture}";
        APT::Architectures "{architecture}";
        Dir::State "{directory}/state";
        Dir::State::status "{directory}/status";
        Dir::Cache "{directory}/cache";
        Dir::Log "{directory}";
    """)
    apt = ["apt-get", "-qq", "--config-file", directory / "apt.conf"]
    subprocess.run([*apt, "update", "--error-on=any"], check=True)
    wanted = ["--download-only", "--no-install-recommends", *packages]
    subprocess.run([*apt, "install", *wanted], check=True)
    return sorted(directory.glob("cache/archives/*.deb"))


def unpack(root, architecture, packages):
    """The packages and all that they depend on. Once: remove `root` to do it again."""
    if root.exists():
        return
    staged, apt = root.with_name("unpacking"), root.with_name("apt")
    for unfinished in (staged, apt):
        shutil.rmtree(unfinished, ignore_errors=True)
    for package in _download(apt, architecture, packages):
        subprocess.run(["dpkg-deb", "--extract", package, staged], check=True)
    for link in filter(Path.is_symlink, list(staged.rglob("*"))):
        if (target := link.readlink()).is_absolute():  # it would lead to this machine's own file
            link.unlink()
            link.symlink_to(os.path.relpath(f"{staged}{target}", link.parent))
    staged.rename(root)
    shutil.rmtree(apt)


def install(site, platforms, version, requirements, constraints):
    """This machine's pip fetches the other's wheels. Again only when what is asked for changes."""
    asked, stamp = repr((requirements, constraints.read_text())), site / "asked"
    if stamp.exists() and stamp.read_text() == asked:
        return
    shutil.rmtree(site, ignore_errors=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    target = [f"--python-version={version}", *(f"--platform={name}" for name in platforms)]
    options = ["--target", site, "--only-binary=:all:", "--constraint", constraints]
    subprocess.run([*pip, *target, *options, *requirements], check=True)
    stamp.write_text(asked)


def launcher(root, qemu, paths):
    """A script that is the emulated Python's `sys.executable`, so its children are emulated too."""
    script = root / "usr/bin/python"
    packages = root / "usr/lib/python3/dist-packages"
    packages.mkdir(parents=True, exist_ok=True)
    (packages / "emulated.pth").write_text("".join(f"{path}\n" for path in paths))
    words = [qemu, "-L", root, "-0", script, root / "usr/bin/python3"]
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, words))} "$@"\n')
    script.chmod(0o755)
    return script
