import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

# The first example may compile a kernel, so there is no deadline.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("LIDARCTL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption(
        "--hardware",
        metavar="CONFIG.toml",
        help="also run the device contract suites on the real instruments of this configuration",
    )


@pytest.fixture(scope="session")
def data_file():
    """Finds a measured file, or skips: they belong to other people and are not distributed."""

    def find(name):
        if not (DATA / name).is_file():
            pytest.skip(f"{name} is absent; set LIDARCTL_TEST_DATA to the folder of measured data")
        return DATA / name

    return find
