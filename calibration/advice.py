"""Advice from the measurements: gating mode, block length, times and attenuation."""

import math
from dataclasses import replace

import numpy as np

from calibration.bench import Bench
from calibration.forecast import Forecast, Pace
from calibration.outcome import Outcome, Plot, Series, StepSkipped, rounded
from lidarctl.inference.model import build_model
from lidarctl.model.arrays import Floats
from lidarctl.model.config import settled
from lidarctl.model.durations import duration

_DEFAULT_STOP_BELOW = 0.005
_ASSUMED_SIGNAL = 0.01
_TRANSMISSIONS = np.geomspace(1, 0.01, 21)
_WORTH_IT = 0.9  # A filter or a gate must save a tenth of the time to be advised.


def advise(bench: Bench) -> Outcome:
    config = bench.config
    signal, origin = _signal(bench)
    forecast = forecast_for(bench, signal)
    neighbours = config.prior.kind != "uniform" or config.prior.file is not None
    paces = _paces(forecast, neighbours)
    gating = _faster(paces)
    other = "search" if gating == "free-running" else "free-running"
    pace, pixels = paces[gating], math.prod(config.grid().shape)

    dimmed = [_paces(forecast.attenuated(share), neighbours) for share in _TRANSMISSIONS]
    best_ms = np.array([each[_faster(each)].pixel_ms for each in dimmed])
    # The weakest filter that comes close to the best, as dimmer surfaces pay for a stronger one.
    choice = int((best_ms <= best_ms.min() * 1.03).argmax())
    choice *= bool(best_ms[choice] < _WORTH_IT * pace.pixel_ms)
    transmission = float(_TRANSMISSIONS[choice])
    attenuation = "would save little or nothing"
    if choice:
        attenuation = (
            f"a filter that passes {transmission:.0%} (OD {-math.log10(transmission):.1f}) would "
            f"make it {duration(best_ms[choice] / 1e3, digits=2)} a pixel, "
            f"with {_faster(dimmed[choice])}"
        )
    settings = {
        "acquisition.motion": "step",
        "acquisition.gating": gating,
        "prior.kind": config.prior.kind,
        "acquisition.stop_below": forecast.stop_below,
        "acquisition.exposure_us": rounded(max(3e5, 5e3 * pace.pixel_ms), 1),
        "acquisition.block_ms": pace.block_ms if gating == "free-running" else "auto",
    }
    lines = {
        "Gating": f"use {gating}: {duration(pace.pixel_ms / 1e3, digits=2)} a pixel, against "
        f"{duration(paces[other].pixel_ms / 1e3, digits=2)} with {other}",
        "Blocks": f"set acquisition.block_ms = {pace.block_ms}"
        if gating == "free-running"
        else f"about {pace.block_ms} ms; leave acquisition.block_ms at auto, as search varies it",
        "Frame": f"{duration(pace.pixel_ms * pixels / 1e3, digits=2)} for {config.scan.rows} × "
        f"{config.scan.columns} pixels",
        "Settings": ", ".join(f"{key} = {value}" for key, value in settings.items()),
        "Attenuation": attenuation,
        "Assuming": f"{signal:.2g} photons a pulse ({origin}), the {config.prior.kind} prior, "
        f"stopping below {forecast.stop_below:g}",
    }
    details = {
        "settings": settings,
        "gating": gating,
        "block_ms": pace.block_ms,
        "pixel_ms": rounded(pace.pixel_ms, 3),
        "frame_s": rounded(pace.pixel_ms * pixels / 1e3, 3),
        "free_running_pixel_ms": rounded(paces["free-running"].pixel_ms, 3),
        "free_running_block_ms": paces["free-running"].block_ms,
        "search_pixel_ms": rounded(paces["search"].pixel_ms, 3),
        "transmission": rounded(transmission, 2),
        "signal_per_pulse": signal,
    }
    signals = np.geomspace(min(signal / 3, 2e-3), max(signal * 3, 0.3), 40)
    by_signal = [_paces(replace(forecast, signal_per_pulse=s), neighbours) for s in signals]
    plots = [
        _plot("Weaker and stronger returns", "Signal (photons a pulse)", signals, by_signal),
        _plot("With a neutral filter", "Transmission", _TRANSMISSIONS, dimmed),
    ]
    now = Series("now", np.array([signal]), np.array([pace.pixel_ms]), "points")
    plots[0] = replace(plots[0], series=[*plots[0].series, now])
    warnings, ambient = [], bench.known.steps.get("ambient", {})
    if not bench.options.signal_per_pulse and "signal_per_pulse" not in ambient:
        warnings.append(
            "The scene's own returns were not seen, and weaker ones take far longer. Give their "
            "strength (--signal), which a short scan reports."
        )
    cap_ms = settled(config.acquisition.exposure_us) / 1e3
    if config.acquisition.stop_below and pace.pixel_ms > 3 * cap_ms + 10:
        warnings.append(
            f"Pixels will reach the cap of {duration(cap_ms / 1e3, digits=2)} before they are "
            "sure. Raise acquisition.exposure_us."
        )
    return Outcome({}, details, lines, plots, warnings)


def forecast_for(bench: Bench, signal_per_pulse: float) -> Forecast:
    known, config, timing, pulse = bench.known, bench.config, bench.timing, bench.pulse
    if known.ambient_per_ns is None or known.measurement_overhead_ms is None:
        raise StepSkipped("The advice needs the ambient and overheads steps. Run them first.")
    assumptions, overheads = bench.assumptions, known.steps.get("overheads", {})
    by_confidence = config.acquisition.stop_rule == "confidence"
    return Forecast(
        period_ns=timing.period_s * 1e9,
        bin_ns=timing.bin_width_s * 1e9,
        taps=build_model(config, timing, pulse).taps,
        dead_ns=assumptions.dead_s * 1e9,
        gate_width_ns=assumptions.gate_width_s * 1e9,
        lead_ns=(assumptions.ringing_s - pulse.span_s(1e-3)[0]) * 1e9,
        start_stop_ms=overheads.get("start_stop_ms", known.measurement_overhead_ms),
        gate_change_ms=known.gate_change_ms or 0.0,
        mirror_move_ms=known.mirror_move_ms or 0.0,
        link_hz=overheads.get("link_hz", math.inf),
        ambient_per_ns=known.ambient_per_ns,
        signal_per_pulse=signal_per_pulse,
        stop_below=(by_confidence and config.acquisition.stop_below) or _DEFAULT_STOP_BELOW,
    )


def _signal(bench: Bench) -> tuple[float, str]:
    if bench.options.signal_per_pulse:
        return bench.options.signal_per_pulse, "as given"
    for step, origin in (("ambient", "the scene's median"), ("pulse", "the target's")):
        if signal := bench.known.steps.get(step, {}).get("signal_per_pulse"):
            return float(signal), origin
    return _ASSUMED_SIGNAL, "a guess, as no return was seen"


def _paces(forecast: Forecast, neighbours: bool) -> dict[str, Pace]:
    return {"free-running": forecast.free_running(neighbours), "search": forecast.gated(neighbours)}


def _faster(paces: dict[str, Pace]) -> str:
    gate_pays = paces["search"].pixel_ms < _WORTH_IT * paces["free-running"].pixel_ms
    return "search" if gate_pays else "free-running"


def _plot(title: str, x_label: str, x: Floats, paces: list[dict[str, Pace]]) -> Plot:
    series = [Series(mode, x, np.array([p[mode].pixel_ms for p in paces])) for mode in paces[0]]
    return Plot(title, x_label, "Time a pixel (ms)", series, log=True)
