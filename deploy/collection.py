"""Builds the Ansible collection with Modware inside, so that its roles need no wheelhouse."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent
# By name, so that an inventory which somebody keeps beside them is not shipped with its secrets.
FOLDERS = ("files", "meta", "playbooks", "plugins", "roles")
FILES = ("galaxy.yml", "README.md", "inventory.example.yml")


def run(*words: object) -> None:
    if subprocess.run([sys.executable, *map(str, words)], stdin=subprocess.DEVNULL).returncode:
        sys.exit("error: the collection was not built; see the message above")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the directory to write it to")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as name:
        staged = Path(name)
        for folder in FOLDERS:
            shutil.copytree(DEPLOY / "ansible" / folder, staged / folder)
        for file in FILES:
            shutil.copy(DEPLOY / "ansible" / file, staged)
        run(DEPLOY / "wheelhouse.py", "--no-dependencies", staged / "dist/modware.tar")
        run("-m", "ansible", "galaxy", "collection", "build", "--force", "--output-path", out, name)


if __name__ == "__main__":
    main()
