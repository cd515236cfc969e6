"""Advice from the measurements: motion, gating mode, block length, times and attenuation."""

import math
from typing import Any

import numpy as np
from scipy import special

from calibration.forecast import Forecast, signal_seen
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepSkipped
from lidarctl.model.arrays import Floats
from lidarctl.model.config import Config
from lidarctl.model.config.model import CAPS_US, STOP_WRONG_SHARE
from lidarctl.model.digits import rounded
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_reflection import Reflection, reflection_in

_ASSUMED_SIGNAL_PER_PULSE = 0.01  # Weak, since it stands for a return that was not seen.
_TRANSMISSIONS = np.geomspace(1, 0.01, 21)  # The filters that are tried: OD 0 to 2, by 0.1.
_MOST_TIME_SHARE = 0.9  # A filter or a gate must save a tenth of the time to be advised.
_NEARLY_BEST = 1.03  # A weaker filter this close in time is preferred, for dim surfaces' sake.
_CAP_PIXEL_TIMES, _HIGHEST_CAP_US = 5, 1e8  # The exposure's cap leaves room for dim pixels.
_WAYS = {
    "free-running": "stepping, free-running",
    "search": "stepping with search",
    "sweep": "sweeping with search",
    "raster": "the usual raster",
}


class _Comparison:
    """The forecast time of a pixel for each of `_WAYS`, and the way to advise."""

    def __init__(self, forecast: Forecast, can_sweep: bool) -> None:
        free, gated = forecast.free_running(), forecast.gated()
        self.block_ms = {"free-running": free.block_ms, "search": gated.block_ms}
        self.ms = {
            "free-running": free.pixel_ms,
            "search": gated.pixel_ms,
            "sweep": forecast.sweeping_ms(),
            "raster": forecast.raster_ms(forecast.raster_exposure_ms),
        }
        gate_pays = gated.pixel_ms < _MOST_TIME_SHARE * free.pixel_ms
        self.stepping = "search" if gate_pays else "free-running"
        # The raster is never advised: it leaves pixels wrong that a stopping rule would go back to.
        sweeps = can_sweep and self.ms["sweep"] < self.ms[self.stepping]
        self.best = "sweep" if sweeps else self.stepping
        self.best_ms = self.ms[self.best]


def advise(setup: OpticalSetup) -> Outcome:
    config, known = setup.config, setup.calibration
    if known.ambient_per_ns is None or known.measurement_overhead_ms is None:
        raise StepSkipped("The advice needs the ambient and overheads steps. Run them first.")
    given = setup.options.signal_per_pulse
    guess = _ASSUMED_SIGNAL_PER_PULSE, "a guess, as no return was seen"
    signal, origin = (given, "as given") if given else signal_seen(known) or guess
    forecast, obstacle = Forecast(config, known, signal), _obstacle_to_sweeping(setup)

    def compared(other: Forecast) -> _Comparison:
        setup.control.checkpoint()
        return _Comparison(other, obstacle is None)

    ambient, pixels = known.ambient_per_ns, math.prod(config.grid().shape)
    filtered = [compared(forecast.filtered(share)) for share in _TRANSMISSIONS]
    as_is = filtered[0]
    transmission, attenuation = _attenuation(filtered)
    settings, ms = _settings(config, forecast, as_is), as_is.ms
    lines = {
        "Fastest": f"{_WAYS[as_is.best]}: {_time(as_is.best_ms)} a pixel, and "
        f"{_time(as_is.best_ms * pixels)} for {config.scan.rows} × {config.scan.columns} pixels",
        "Settings": ", ".join(f"{key} = {value}" for key, value in settings.items()),
        "Stepping": f"{_time(ms['search'])} a pixel with search, {_time(ms['free-running'])} "
        "free-running",
        "Sweeping": f"{_time(ms['sweep'])} a pixel; the usual raster takes {_time(ms['raster'])} "
        "with the same prior, for about 1 % wrong"
        + (f", but this rig cannot sweep. {obstacle}" if obstacle else ""),
        "Attenuation": attenuation,
        "Assuming": f"{signal:.2g} photons a pulse ({origin}), the {config.prior.kind} prior, "
        f"and a doubt of {forecast.stop_below:g} left in each pixel",
    }
    if reflection := reflection_in(known, config):
        lines["Shorter gate"] = _gate_advice(setup, reflection)
    details = {
        "settings": settings,
        "gating": settings["acquisition.gating"],
        "block_ms": as_is.block_ms[as_is.stepping],
        "pixel_ms": rounded(as_is.best_ms, 3),
        "frame_s": rounded(as_is.best_ms * pixels / 1e3, 3),
        **{f"{way.replace('-', '_')}_pixel_ms": rounded(ms[way], 3) for way in _WAYS},
        "free_running_block_ms": as_is.block_ms["free-running"],
        "raster_exposure_us": rounded(forecast.raster_exposure_ms * 1e3, 2),
        "transmission": rounded(transmission, 2),
        "signal_per_pulse": signal,
    }
    signals = np.geomspace(min(signal / 3, 2e-3), max(signal * 3, 0.3), 40)
    by_signal = [compared(forecast.in_light(ambient, each)) for each in signals]
    plots = [
        _plot("Weaker and stronger returns", "Signal (photons a pulse)", signals, by_signal),
        _plot("With a neutral filter", "Transmission", _TRANSMISSIONS, filtered),
    ]
    return Outcome({}, details, lines, plots, _warnings(setup, as_is))


def _obstacle_to_sweeping(setup: OpticalSetup) -> str | None:
    try:
        setup.instruments.tcspc.check_streams()
        setup.instruments.scanner.sweeper()
    except InputError as error:
        return str(error)
    return None


def _settings(config: Config, forecast: Forecast, as_is: _Comparison) -> dict[str, Any]:
    """The advised settings in full: naming a policy switches off the default prior and stopping."""
    free = as_is.best == "free-running"
    motion = "sweep" if as_is.best == "sweep" else "step"
    # Sky takes a share of the cap, so one above the usual is advised only where pixels need it.
    needed_us = min(rounded(_CAP_PIXEL_TIMES * 1e3 * as_is.best_ms, 1), _HIGHEST_CAP_US)
    return {
        "acquisition.motion": motion,
        "acquisition.gating": "free-running" if free else "search",
        "prior.kind": config.prior.kind,
        "acquisition.stop_rule": "confidence",
        "acquisition.stop_below": forecast.stop_below,
        **({"acquisition.stop_wrong_share": STOP_WRONG_SHARE} if as_is.best == "sweep" else {}),
        "acquisition.exposure_us": int(needed_us) if needed_us > CAPS_US[motion] else "auto",
        "acquisition.block_ms": as_is.block_ms[as_is.best] if free else "auto",
    }


def _attenuation(filtered: list[_Comparison]) -> tuple[float, str]:
    best_ms = np.array([each.best_ms for each in filtered])
    choice = int((best_ms <= best_ms.min() * _NEARLY_BEST).argmax())
    if not best_ms[choice] < _MOST_TIME_SHARE * best_ms[0]:
        return 1.0, "would save little or nothing"
    transmission = float(_TRANSMISSIONS[choice])
    return transmission, (
        f"a filter that passes {transmission:.0%} (OD {-math.log10(transmission):.1f}) would make "
        f"it {_time(best_ms[choice])} a pixel, {_WAYS[filtered[choice].best]}"
    )


def _gate_advice(setup: OpticalSetup, reflection: Reflection) -> str:
    """Also how often the reflection, rather than ambient light before it, fires the detector."""
    ambient_per_pulse = (setup.calibration.ambient_per_ns or 0) * setup.timing.period_s * 1e9
    # A gate that opens anywhere has, on average, this chance of lasting until the reflection.
    lasts = special.exprel(-ambient_per_pulse)
    return (
        f"the reflection fires the SPAD in about {lasts * -math.expm1(-reflection.per_pulse):.0%} "
        f"of the gates that span it; in {1 - lasts:.0%}, ambient light has fired it before. "
        f"{reflection.gate_advice(setup.config, setup.calibration)}"
    )


def _warnings(setup: OpticalSetup, as_is: _Comparison) -> list[str]:
    warnings, ambient = [], setup.calibration.steps.get("ambient", {})
    if not setup.options.signal_per_pulse and "signal_per_pulse" not in ambient:
        warnings.append(
            "The scene's own returns were not seen, and weaker ones take far longer. Give their "
            "strength (--signal), which a short scan reports."
        )
    if as_is.best == "sweep" and setup.calibration.mirror_lag_us is None:
        warnings.append(
            "Before you sweep, wire the marker line and measure the mirrors' lag: --steps lag "
            "--set acquisition.motion=sweep. That also times the NI card, for which a guess stands."
        )
    return warnings


def _time(time_ms: float) -> str:
    """A duration to two digits, which is more than the forecast is good for."""
    return duration(time_ms / 1e3, digits=2)


def _plot(title: str, x_label: str, x: Floats, found: list[_Comparison]) -> Plot:
    ways = {
        "stepping": [each.ms[each.stepping] for each in found],
        "sweeping": [each.ms["sweep"] for each in found],
        "the usual raster": [each.ms["raster"] for each in found],
    }
    series = [Series(label, x, np.array(times_ms)) for label, times_ms in ways.items()]
    return Plot(title, x_label, "Time a pixel (ms)", series, log=True)
