"""Runs pytest itself on Windows: the tests in inside/, and those of the rest that suit it."""

import pytest

from tests.windows import wine

SUITES = {
    "windows": ["windows/inside"],
    "protocol": ["protocol"],
    "modbus": ["modbus"],
    "cli": ["cli/test_config.py", "keyserver/cli", "keyserver/test_pasted_tokens.py"],
    "files": ["audit", "identity/test_key_files.py", "identity/test_lane.py"],
}
LEFT_OUT = {}


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "suite",
    [pytest.param(name, marks=[pytest.mark.quick] * (name == "windows")) for name in SUITES],
)
def test_the_suite_passes_on_windows(suite, tmp_path):
    words = [f"tests/{path}" for path in SUITES[suite]]
    words += [f"--deselect=tests/{name}" for name in LEFT_OUT]
    options = ("-q", "--tb=short", "-p", "no:cacheprovider", "--basetemp", tmp_path / "t")
    done = wine.run(wine.python("-m", "pytest", *options, *words), timeout=1700, cwd=wine.ROOT)
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    assert " skipped" not in done.stdout.splitlines()[-1]
