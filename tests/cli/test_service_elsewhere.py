import pytest

from tests.support.plant import run


@pytest.mark.parametrize(
    "words",
    [
        "modware service install --config hmi.toml",
        "modware service uninstall",
        "keyserver service install",
        "keyserver service uninstall",
    ],
)
def test_without_windows_the_service_commands_point_to_systemd(words):
    done = run(*words.split(), check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "systemd" in done.stderr
