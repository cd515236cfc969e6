"""A run's settings and outcome as plain values. `lidarctl.Run.summary` describes the keys."""

from dataclasses import asdict
from typing import Any

from lidarctl.inference.background import Background
from lidarctl.inference.posterior.results import LIKELY
from lidarctl.storage.runs.accuracy import SURE, depth_errors, doubt_of
from lidarctl.storage.runs.choices import prior_facts, scene_facts, switched_off
from lidarctl.storage.runs.contents import RecordingSource
from lidarctl.storage.runs.stored import StoredRun


def summarise(run: StoredRun) -> dict[str, Any]:
    done, account = run.table[run.scanned], run.account
    summary = {
        "file": str(run.path),
        **asdict(run.labels),
        "status": run.status,
        "rig": run.config.rig.kind,
        "simulated": run.header.simulated,
        "gating": run.config.acquisition.gating,
        **prior_facts(run.header),
        "switched_off": list(switched_off(run.header)),
        "motion": "sweep" if run.config.sweeps else "step",
        "scene": scene_facts(run.header),
        "rows": run.table.shape[0],
        "columns": run.table.shape[1],
        "fov_x_deg": run.grid.fov_x_deg,
        "fov_y_deg": run.grid.fov_y_deg,
        "region": list(run.grid.region),
        "pixels": len(done),
        "cycles": int(done["cycles"].sum()),
        "mean_exposure_s": float(done["exposure_s"].mean()) if len(done) else None,
        "rig_time_s": account.rig_time_s,
        "acquire_s": account.acquire_s,
        "confident_pixels": int((done["confidence"] >= SURE).sum()),
        "no_return_pixels": int((done["no_return"] > LIKELY).sum()),
        "expected_wrong_share": float(doubt_of(done).mean()) if len(done) else None,
        "began": account.began or None,
        "series": account.series or None,
        "faults": sum(notice["kind"] == "fault" for notice in account.notices),
        "notices": [notice["message"] for notice in account.notices],
        "provenance": run.provenance(),
    }
    if background := Background.of(run.header.inputs):
        summary["stray_per_pulse"] = float(background.stray.sum())
        summary["time_zero_drift_s"] = background.drift_s
    if source := run.header.source:
        summary |= _of_recording(run, source)
        # A run stores 0 for what its recording did not say.
        summary |= {k: summary[k] or None for k in ("cycles", "mean_exposure_s", "rig_time_s")}
    if run.truth_depth_m is not None:
        summary["errors"] = depth_errors(done, run.truth_depth_m[run.scanned])
    return summary


def _of_recording(run: StoredRun, source: RecordingSource) -> dict[str, Any]:
    return {
        "motion": None,
        "source": source.file,
        "source_kind": source.kind,
        "photons": source.photons,
        "bins": run.timing.bins,
        "bin_width_s": run.timing.bin_width_s,
        "period_s": run.timing.period_s,
        "pulse_fwhm_s": run.header.pulse.fwhm_s,
        "tolerance_m": run.config.inference.tolerance_mm / 1e3,
        "likelihood": "first-photon" if source.pile_up_corrected else "low-flux",
        "pile_up_corrected": source.pile_up_corrected,
        "origins": source.origins,
    }
