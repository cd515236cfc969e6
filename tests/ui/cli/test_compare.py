import json

import pytest


def test_compare_prints_a_table_or_json(command, scan, tmp_path):
    a, b = (scan(size=(2, 3), exposure_us=us).path for us in (400, 100))
    status, table, _ = command("compare", a, b)
    assert (status, table.splitlines()[2].split()[-1]) == (0, "0.25")
    figures = json.loads(command("compare", a, b, "--json", "--out", "both.svg")[1])
    assert figures["light_ratio"] == pytest.approx(0.25, rel=0.01)
    assert (tmp_path / figures["picture"]).is_file()
    assert command("compare", a, "gone.h5")[0] == 2
