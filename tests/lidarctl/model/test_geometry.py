import pytest

from lidarctl import Config, configure

UPPER_RIGHT = {"scan.region": [0, 0.5, 0.5, 1]}


@pytest.mark.parametrize("size", [None, (8, 24), (16, 16), (30, 2)])
def test_a_regions_size_does_not_change_the_frame(size):
    config = configure(size=size, settings=UPPER_RIGHT)
    assert config.grid().edges_deg() == (0, 10, 10, 0)
    assert config.framing((16, 24)).grid().edges_deg() == pytest.approx((0, 20 / 3, 10, 0))


def test_a_configuration_of_version_1_keeps_the_angles_that_it_had():
    scan = {"rows": 8, "columns": 24, "region": [0, 0.5, 0.5, 1]}
    config = Config.from_mapping({"format_version": 1, "scan": scan})
    assert config.grid().edges_deg() == pytest.approx((0, 10 / 3, 10, 0))
    assert config.format_version == 4


def test_a_stated_height_stands():
    """Every stored run states its own, so it resumes at the angles that it began with."""
    config = configure(size=(8, 24), settings=UPPER_RIGHT | {"scan.fov_y_deg": 6})
    assert config.framing((16, 24)).resolved().grid().edges_deg() == (0, 3, 10, 0)
