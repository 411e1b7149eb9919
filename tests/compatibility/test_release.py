"""The helper that runs a release must never quietly run something else."""

import re
from pathlib import Path

import pytest

from tests.support import release as releases
from tests.support.plant import run


@pytest.mark.parametrize("old", [True, False])
def test_a_process_loads_only_the_code_of_its_version(old):
    traced = run("keyserver", "--version", release=old, env={"PYTHONVERBOSE": "1"}).stderr
    sources = r"(?:matches|code object from) (/.*)/(?:modware|keyserver)/cli/\w+\.py$"
    loaded = re.findall(sources, traced, re.MULTILINE)
    assert len(loaded) > 5
    assert {Path(tree) for tree in loaded} == {releases.source() if old else releases.ROOT}


def test_a_release_that_is_missing_from_its_folder_does_not_start(monkeypatch, tmp_path):
    monkeypatch.setattr(releases, "source", lambda _: tmp_path)
    done = run("modware", "--version", release=True, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "this is not the release" in done.stderr


def test_a_commit_that_git_lacks_skips_and_says_so(monkeypatch):
    monkeypatch.setitem(releases.RELEASES, "absent", "1" * 40)
    with pytest.raises(pytest.skip.Exception, match=r"git does not have|git is not installed"):
        releases.source("absent")
