import tomllib

import pytest

from lidarctl.model.errors import InputError, RunError
from lidarctl.model.timing import Timing
from lidarctl.storage.calibration_file import Calibration, PulseShape

MEASURED = Calibration(
    created="2026-01-05T09:00:00+01:00",
    period_ns=50,
    bin_ps=100,
    time_zero_ps=-4547.2,
    devices={"tcspc": "PicoHarp 300 1000001"},
    pulse=PulseShape(step_ps=16, start_ps=-400, shares=[1e-5 * i for i in range(50)]),
    stray_per_pulse=[1e-5 * i for i in range(500)],
    sensitivity=[0.99, 1.01] * 250,
    steps={"dead-time": {"summary": ["107.14 ± 0.02 ns"], "map": [[1.0, 2.0], [3.0, 4.0]]}},
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_it_survives_saving_and_notepad(tmp_path, encoding):
    MEASURED.save(path := tmp_path / "rig é.toml")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert Calibration.load(path) == MEASURED


def test_the_text_is_plain_toml_in_short_lines_without_unmeasured_values():
    text = MEASURED.to_text()
    assert tomllib.loads(text)["format_version"] == 4
    assert "gate_offset_ps" not in text
    assert max(map(len, text.splitlines())) < 200


def test_the_pulse_is_normalised_and_in_seconds():
    pulse = PulseShape(step_ps=10, start_ps=-15, shares=[1, -0.5, 3]).pulse()
    assert list(pulse.shares) == [0.25, 0, 0.75]
    assert (pulse.step_s, pulse.start_s) == pytest.approx((10e-12, -15e-12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 1\n[scan]\nrows = 4", "no calibration file"),
        (MEASURED.to_text().replace("format_version = 4", "format_version = 5"), "Upgrade"),
        (MEASURED.to_text().replace("time_zero_ps", "time_zer0_ps"), "time_zer0_ps"),
        (MEASURED.to_text().replace("-4547.2", "-4547,2"), "decimal point"),
        (MEASURED.to_text().split("shares")[0] + "shares = [0, 0]", "some must be positive"),
        (MEASURED.to_text().replace("0.99, 1.01,", "", 1), "sensitivity has 498 values for 500"),
        (MEASURED.to_text().replace("0.99,", "0,", 1), "sensitivity"),
    ],
)
def test_a_bad_file_is_refused_by_name(text, message):
    with pytest.raises(InputError, match=rf"(?s)rig\.toml.*{message}"):
        Calibration.from_text(text, "rig.toml")


def test_another_rig_is_refused_with_the_difference():
    MEASURED.check_timing(Timing(500, 100e-12))
    with pytest.raises(InputError, match="period is 100 ns but was 50 ns"):
        MEASURED.check_timing(Timing(1000, 100e-12))
    with pytest.raises(InputError, match="bin width is 50 ps but was 100 ps"):
        MEASURED.check_timing(Timing(1000, 50e-12))
    with pytest.raises(
        InputError, match="tcspc is 'PicoHarp 300 7' but was 'PicoHarp 300 1000001'"
    ):
        MEASURED.check_devices({"tcspc": "PicoHarp 300 7"})


def test_a_failed_save_names_the_file(tmp_path):
    with pytest.raises(RunError, match=r"Cannot write .*rig\.toml"):
        MEASURED.save(tmp_path / "absent" / "rig.toml")
