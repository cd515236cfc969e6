from pathlib import Path

import numpy as np
import pytest

import lidarctl
from lidarctl.acquisition.bench.instruments import ROLES
from lidarctl.api.resuming import CONNECTION_KEYS
from lidarctl.model.config import Config
from lidarctl.model.config.messages import walk
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_checks import calibration_of, for_scan
from lidarctl.storage.calibration_file import Calibration, PulseShape
from lidarctl.storage.calibration_settings import DEPENDENCES, settings_for

STORED = Path(__file__).parents[2] / "stored"
SWEEP = lidarctl.configure(rig="emulated", settings={"acquisition.motion": "sweep"})
MEASURED = Calibration(
    created="2026-01-05",
    period_ns=50,
    bin_ps=100,
    **dict.fromkeys(DEPENDENCES, 1.0)
    | {
        "dead_time_ns": 107,
        "mirror_damping": None,
        "stray_per_pulse": [0.0] * 10 + [0.1, 0.5, 0.3, 0.1] + [0.0] * 486,
        "sensitivity": [0.99, 1.01] * 250,
        "pulse": PulseShape(step_ps=16, start_ps=0, shares=[1]),
    },
    settings=settings_for(DEPENDENCES, SWEEP),
    steps={"overheads": {"start_stop_ms": 1.0}, "pulse": {"summary": ["Time zero: 1 ps"]}},
)
CHANGE_NO_VALUE = {
    "laser": "rate_tolerance_ppm pulse_sigma_ps pulse_file pulse_bin_ps",
    "tcspc": "dead_time_ns marker_input",
    "delayer": "offset_ps guard_ms",
    "detector": "ringing_ps rearm",
    "scanner": "generator x_offset_v y_offset_v limit_v lag_us marker_line "
    "max_speed_deg_per_ms max_acceleration_deg_per_ms2 max_turns_per_s",
}


def test_every_value_and_every_setting_of_a_device_has_been_considered():
    about_the_file = {"format_version", "created", "period_ns", "bin_ps", "devices"}
    assert {*DEPENDENCES, *about_the_file, "settings", "steps"} == set(Calibration.model_fields)
    recorded = {key for dependence in DEPENDENCES.values() for key in dependence.keys}
    others = {f"{table}.{key}" for table, keys in CHANGE_NO_VALUE.items() for key in keys.split()}
    others |= {*CONNECTION_KEYS, "laser.rate_mhz", "tcspc.bin_ps"}
    keys = {key for key, _ in walk(Config) if key.rpartition(".")[0] in (*ROLES, "laser")}
    assert keys - others == recorded


def test_the_record_survives_saving_and_auto_is_what_it_stands_for():
    saved = Calibration.from_text(MEASURED.to_text())
    assert for_scan(saved, SWEEP.updated({"detector.hold_off_ns": 100})) == (MEASURED, [])


@pytest.mark.parametrize(
    ("key", "value", "difference", "steps"),
    [
        ("detector.hold_off_ns", 200, "200 but was 100", "dead-time"),
        ("detector.gate_width_ns", 20, "20 but was 48", "gate"),
        ("tcspc.sync_level_mv", 50, "50 but was 100", "pulse,background,gate"),
        ("delayer.edge", "falling", "falling but was auto", "gate"),
        ("delayer.high_speed", False, "false but was true", "gate"),
        ("scanner.volts_per_degree", 0.8, "0.8 but was auto", "lag,angles"),
    ],
)
def test_a_value_that_depths_rest_on_is_refused_after_a_change(key, value, difference, steps):
    message = f'settings: {key} is {difference}\\. .* --steps "?{steps}"?$'  # Quoted on Windows.
    with pytest.raises(InputError, match=message):
        for_scan(MEASURED, SWEEP.updated({key: value}))


@pytest.mark.parametrize(
    ("changes", "left_out"),
    [
        ({"tcspc.mode": "histogram"}, ["measurement_overhead_ms", "blind_start_us"]),
        ({"detector.gate_width_ns": 20, "acquisition.gating": "free-running"}, ["ringing_ps"]),
        ({"scanner.settle_ms": 2, "acquisition.motion": "step"}, ["mirror_move_ms"]),
    ],
)
def test_any_other_is_left_out_with_a_warning(changes, left_out):
    config = SWEEP.updated(changes)
    used, (warning,) = for_scan(MEASURED, config)
    assert [key for key in DEPENDENCES if getattr(used, key) != getattr(MEASURED, key)] == left_out
    assert ", ".join(left_out) in warning
    assert DEPENDENCES[left_out[0]].step not in used.steps
    assert for_scan(used, config) == (used, [])


def test_a_sync_offset_is_carried_over_once():
    config = SWEEP.updated({"tcspc.sync_offset_ps": 4000})
    used, warnings = for_scan(MEASURED, config)
    assert (used.time_zero_ps, used.gate_offset_ps) == (-3999, -3999)
    assert "4000 but was 0" in warnings[0]
    assert for_scan(used, config) == (used, [])


def test_a_sync_offset_moves_the_stray_light_by_parts_of_a_bin_and_round_the_period():
    used, _ = for_scan(MEASURED, SWEEP.updated({"tcspc.sync_offset_ps": 4030}))
    stray, bins = np.array(used.stray_per_pulse), np.arange(500)
    assert stray.sum() == pytest.approx(1, abs=1e-3)
    assert stray @ bins == pytest.approx(11.4 - 40.3 + 500, abs=0.05)
    assert np.count_nonzero(stray) == 5
    assert used.sensitivity == MEASURED.sensitivity


@pytest.mark.parametrize(
    ("hold_off_ns", "with_summary", "refused"),
    [
        (100, True, False),
        (107, True, False),
        (120, True, True),
        (70, True, True),
        (120, False, False),
        (200, False, True),
    ],
)
def test_an_old_files_dead_time_shows_another_hold_off(
    tmp_path, hold_off_ns, with_summary, refused
):
    old = Calibration.load(STORED / "format-1" / "calibration.toml")  # 107 ns, for 100 declared.
    old = old if with_summary else old.model_copy(update={"steps": {}})
    old.save(path := tmp_path / "old.toml")
    config = SWEEP.updated({"detector.hold_off_ns": hold_off_ns, "rig.calibration": path})
    if refused:
        with pytest.raises(InputError, match=f"is {hold_off_ns} but .* 107.1 ns.*steps dead-time"):
            calibration_of(config)
    else:
        assert calibration_of(config) == old
    used, warnings = for_scan(old, config)  # As when a run is resumed.
    assert (used, len(warnings)) == (old, refused)
