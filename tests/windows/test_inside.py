"""Runs pytest itself on Windows: the tests in inside/, and those of the rest that suit it."""

import pytest

from tests.windows import wine

SUITES = {
    "windows": ["windows/inside"],
    "protocol": ["protocol"],
    "modbus": ["modbus"],
    "cli": ["cli/test_config.py", "keyserver/cli", "keyserver/test_pasted_tokens.py"],
    "files": ["audit/test_audit.py", "identity/test_key_files.py", "identity/test_lane.py"],
}
LEFT_OUT = (
    # These look at modes and owners. inside/test_files.py tests access lists instead.
    "audit/test_audit.py::test_an_untouched_log_is_intact_across_restarts",
    "identity/test_key_files.py::test_a_key_file_is_private",
    "identity/test_key_files.py::test_root_leaves_files",
    "identity/test_key_files.py::test_a_key_that_is_open_to_others",
    "keyserver/cli/test_commands.py::test_init_makes_a_private_directory",
    # This starts processes as Linux does. test_fleet.py has those for Windows.
    "keyserver/cli/test_access.py::test_each_option_narrows",
    # These expect the line ends, error texts or paths of Linux.
    "keyserver/cli/test_commands.py::test_set_corrects",
    "keyserver/cli/test_commands.py::test_a_mistake_gets_one_line",
    "cli/test_config.py::test_paths_are_relative",
)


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
