import pytest

from tests.sim_devices.emulators.rigs import closing_rigs


@pytest.fixture
def bench():
    with closing_rigs() as make:
        yield make
