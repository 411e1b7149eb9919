"""What the lab installs from. `gather` needs the internet, so it runs before the stories."""

import io
import subprocess
import sys
import tarfile
import zipfile

from tests.deployment.lab.hosts import OLD_VERSION, ROOT
from tests.support.release import RELEASES

RELEASE = "583f3e4"


def _run(*words, **options):
    done = subprocess.run([*map(str, words)], stdout=subprocess.PIPE, **options)
    if done.returncode:
        sys.exit(f"error: {' '.join(map(str, words[:3]))} failed; see its message above")
    return done.stdout


def altered(work, name, module, code):
    """Returns a wheelhouse of today's code, with that code added to the end of one module."""
    with tarfile.open(work / "today.tar") as source, tarfile.open(work / name, "w") as out:
        for member in source:
            content = source.extractfile(member).read()
            if member.name.startswith("modware-"):
                changed = io.BytesIO()
                with zipfile.ZipFile(io.BytesIO(content)) as old:
                    assert module in old.namelist()
                    with zipfile.ZipFile(changed, "w") as new:
                        for path in old.namelist():
                            new.writestr(path, old.read(path) + code.encode() * (path == module))
                content = changed.getvalue()
            member.size = len(content)
            out.addfile(member, io.BytesIO(content))
    return str(work / name)


def gather(work):
    """Wheelhouses, the collection, the release's checkout, and a stand-in for the package index."""
    _run(sys.executable, ROOT / "deploy/wheelhouse.py", work / "today.tar")
    altered(work, "old.tar", "modware/__init__.py", f'__version__ = "{OLD_VERSION}"\n')
    _run(sys.executable, "-W", "ignore", ROOT / "deploy/collection.py", work)

    (work / RELEASE).mkdir()
    checkout = _run("git", "archive", RELEASES[RELEASE], cwd=ROOT)
    _run("tar", "-x", input=checkout, cwd=work / RELEASE)
    _run(sys.executable, work / RELEASE / "deploy/wheelhouse.py", work / f"{RELEASE}.tar")

    pip = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
    _run(*pip, "download", "-c", ROOT / "constraints.txt", "--dest", work / "index", "hatchling")
    with tarfile.open(work / "today.tar") as archive:
        for name in archive.getnames():
            if not name.startswith("modware"):
                (work / "index" / name).write_bytes(archive.extractfile(name).read())
