import pytest

from lidarctl.inference.policies.pace import Pace, Report, updated_pace


def test_a_report_changes_only_what_it_observed():
    pace = updated_pace(Pace(gate_change_s=2e-3), Report(gate_change_s=6e-3, backlog_s=0.01))
    assert pace == Pace(gate_change_s=3e-3, backlog_s=0.01)
    assert updated_pace(pace, Report(backlog_s=0.0)) == Pace(gate_change_s=3e-3)


def test_more_light_is_believed_at_once_and_less_only_slowly():
    assert updated_pace(Pace(filled=0.2), Report(filled=0.9)).filled == pytest.approx(0.9)
    assert updated_pace(Pace(filled=0.9), Report(filled=0.1)).filled == pytest.approx(0.8)
    assert updated_pace(Pace(filled=0.9), Report(filled=0.1, afresh=True)).filled == 0.1
