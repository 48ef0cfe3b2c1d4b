import gc

import pytest
from hypothesis import HealthCheck, settings

from tests.depth import DEPTH, IS_LONG

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15 * DEPTH,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    if not (config.option.markexpr or IS_LONG):
        config.option.markexpr = "not long"


def pytest_collection_finish():
    # The collector need not walk through every imported module again and again.
    gc.freeze()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
