"""Tables that could be misread without a word."""

import numpy as np
import pytest

import lidarctl

COUNTS = (1200 + 3000 * np.exp(-0.5 * ((np.arange(100) - 50) / 2) ** 2)).astype(int)


def info_of(tmp_path, heading, rows):
    (path := tmp_path / "a.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    return lidarctl.info(path)


def test_commas_that_part_both_columns_and_thousands_are_refused(tmp_path):
    with pytest.raises(lidarctl.InputError, match="cannot also part thousands"):
        info_of(tmp_path, "time_ps,counts", (f"{100 * i},{n:,}" for i, n in enumerate(COUNTS)))


@pytest.mark.parametrize(
    ("heading", "row", "said"),
    [
        ("time_ps;counts", "10.{i:03};{n}", "the point as the decimal mark"),
        ("# Resolution: 1,000 ps", "{n}", "bin width '1,000'"),
        ("counts\nOVF", "{n}", "'OVF'"),
    ],
)
def test_a_guess_is_said(tmp_path, heading, row, said):
    facts = info_of(tmp_path, heading, (row.format(i=i, n=n) for i, n in enumerate(COUNTS)))
    assert said in " ".join(facts["notices"])


def test_a_setting_above_the_table_gives_no_unit_of_time(tmp_path):
    facts = info_of(tmp_path, "Exposure (s),10", (f"{100 * i},{n}" for i, n in enumerate(COUNTS)))
    assert facts.get("bin_width_s") is None


@pytest.mark.warns("Bins 0 to 199, 230 to 499")
def test_a_short_gate_is_no_wall(tmp_path):
    peaks = np.linspace(206, 224, 16)[:, None]
    returns = 13 * np.exp(-0.5 * ((np.arange(500) + 0.5 - peaks) / 1.8) ** 2)
    flux = (2 + returns * (np.arange(16) > 3)[:, None, None]) * (abs(np.arange(500) - 214.5) < 15)
    np.save(tmp_path / "a.npy", np.random.default_rng(0).poisson(flux))
    run = lidarctl.reconstruct(tmp_path / "a.npy", tmp_path / "a.h5", bin_ps=100)
    assert np.abs(run.depth_m[4:] - peaks.T * 0.01499).max() < 0.045
    assert (run.confidence[:4] > 0.99).sum() <= 1
