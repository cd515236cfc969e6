import pytest

from lidarctl.model.durations import duration


@pytest.mark.parametrize(
    ("seconds", "digits", "text"),
    [
        (0, 3, "0 s"),
        (64e-12, 3, "64 ps"),
        (999.9e-6, 3, "1 ms"),
        (0.1234, 2, "120 ms"),
        (119, 3, "119 s"),
        (150, 3, "2.5 min"),
        (7200, 2, "2 h"),
        (-2e-9, 3, "-2 ns"),
    ],
)
def test_a_time_gets_the_unit_that_suits_it(seconds, digits, text):
    assert duration(seconds, digits) == text
