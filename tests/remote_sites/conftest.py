import pytest

pytest.register_assert_rewrite(
    "tests.remote_sites.scenarios", "tests.remote_sites.load", "tests.remote_sites.revocation"
)
