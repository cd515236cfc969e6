"""Advice from the measurements: motion, gating mode, block length, times and attenuation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.expectation import forecast_for, has_prior, signal_seen
from calibration.forecast import Forecast
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepSkipped, rounded
from lidarctl.model.arrays import Floats
from lidarctl.model.config import Config
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError

_ASSUMED_SIGNAL = 0.01
_TRANSMISSIONS = np.geomspace(1, 0.01, 21)
_WORTH_IT = 0.9  # A filter or a gate must save a tenth of the time to be advised.
_WAYS = {
    "free-running": "stepping, free-running",
    "search": "stepping with search",
    "sweep": "sweeping with search",
    "raster": "the usual raster",
}


class _Comparison:
    """Each way's time a pixel in ms, and the one to use."""

    def __init__(self, forecast: Forecast, config: Config, can_sweep: bool) -> None:
        neighbours = has_prior(config)
        free, gated = forecast.free_running(neighbours), forecast.gated(neighbours)
        self.free_block_ms, self.search_block_ms = free.block_ms, gated.block_ms
        self.ms = {
            "free-running": free.pixel_ms,
            "search": gated.pixel_ms,
            "sweep": forecast.sweeping_ms(neighbours),
            "raster": forecast.raster_ms(forecast.raster_exposure_ms),
        }
        self.stepping = "search" if gated.pixel_ms < _WORTH_IT * free.pixel_ms else "free-running"
        # The raster is never advised: it leaves pixels wrong that a stopping rule would go back to.
        sweeps = can_sweep and self.ms["sweep"] < self.ms[self.stepping]
        self.best = "sweep" if sweeps else self.stepping
        self.best_ms = self.ms[self.best]


def advise(setup: OpticalSetup) -> Outcome:
    config, known = setup.config, setup.calibration
    if known.ambient_per_ns is None or known.measurement_overhead_ms is None:
        raise StepSkipped("The advice needs the ambient and overheads steps. Run them first.")
    given = setup.options.signal_per_pulse
    guess = _ASSUMED_SIGNAL, "a guess, as no return was seen"
    signal, origin = (given, "as given") if given else signal_seen(known) or guess
    forecast, obstacle = forecast_for(config, known, signal), _obstacle_to_sweeping(setup)

    def compared(changed: Forecast) -> _Comparison:
        setup.control.checkpoint()
        return _Comparison(changed, config, obstacle is None)

    now, pixels = compared(forecast), math.prod(config.grid().shape)
    dimmed = [compared(forecast.attenuated(share)) for share in _TRANSMISSIONS]
    transmission, attenuation = _attenuation(dimmed)
    settings, ms = _settings(config, forecast, now), now.ms
    lines = {
        "Fastest": f"{_WAYS[now.best]}: {_time(now.best_ms)} a pixel, and "
        f"{_time(now.best_ms * pixels)} for {config.scan.rows} × {config.scan.columns} pixels",
        "Settings": ", ".join(f"{key} = {value}" for key, value in settings.items()),
        "Stepping": f"{_time(ms['search'])} a pixel with search, {_time(ms['free-running'])} "
        "free-running",
        "Sweeping": f"{_time(ms['sweep'])} a pixel; the usual raster takes {_time(ms['raster'])} "
        f"for 1 % wrong{f', but this rig cannot sweep. {obstacle}' if obstacle else ''}",
        "Attenuation": attenuation,
        "Assuming": f"{signal:.2g} photons a pulse ({origin}), the {config.prior.kind} prior, "
        f"stopping below {forecast.stop_below:g}",
    }
    details = {
        "settings": settings,
        "gating": settings["acquisition.gating"],
        "block_ms": now.free_block_ms if now.stepping == "free-running" else now.search_block_ms,
        "pixel_ms": rounded(now.best_ms, 3),
        "frame_s": rounded(now.best_ms * pixels / 1e3, 3),
        **{f"{way.replace('-', '_')}_pixel_ms": rounded(ms[way], 3) for way in _WAYS},
        "free_running_block_ms": now.free_block_ms,
        "raster_exposure_us": rounded(forecast.raster_exposure_ms * 1e3, 2),
        "transmission": rounded(transmission, 2),
        "signal_per_pulse": signal,
    }
    signals = np.geomspace(min(signal / 3, 2e-3), max(signal * 3, 0.3), 40)
    by_signal = [compared(replace(forecast, signal_per_pulse=s)) for s in signals]
    plots = [
        _plot("Weaker and stronger returns", "Signal (photons a pulse)", signals, by_signal),
        _plot("With a neutral filter", "Transmission", _TRANSMISSIONS, dimmed),
    ]
    return Outcome({}, details, lines, plots, _warnings(setup, now))


def _obstacle_to_sweeping(setup: OpticalSetup) -> str | None:
    instruments = setup.instruments
    try:
        instruments.tcspc.check_streams()
        instruments.scanner.sweeper()
    except InputError as error:
        return str(error)
    return None


def _settings(config: Config, forecast: Forecast, now: _Comparison) -> dict[str, Any]:
    """All of them, as naming a policy switches off the default prior and stopping rule."""
    free = now.best == "free-running"
    return {
        "acquisition.motion": "sweep" if now.best == "sweep" else "step",
        "acquisition.gating": "free-running" if free else "search",
        "prior.kind": config.prior.kind,
        "acquisition.stop_rule": "confidence",
        "acquisition.stop_below": forecast.stop_below,
        "acquisition.exposure_us": int(min(rounded(max(3e5, 5e3 * now.best_ms), 1), 1e8)),
        "acquisition.block_ms": now.free_block_ms if free else "auto",
    }


def _attenuation(dimmed: list[_Comparison]) -> tuple[float, str]:
    best_ms = np.array([each.best_ms for each in dimmed])
    # The weakest filter that comes close to the best, as dimmer surfaces pay for a stronger one.
    choice = int((best_ms <= best_ms.min() * 1.03).argmax())
    if not best_ms[choice] < _WORTH_IT * best_ms[0]:
        return 1.0, "would save little or nothing"
    transmission = float(_TRANSMISSIONS[choice])
    return transmission, (
        f"a filter that passes {transmission:.0%} (OD {-math.log10(transmission):.1f}) would make "
        f"it {_time(best_ms[choice])} a pixel, {_WAYS[dimmed[choice].best]}"
    )


def _warnings(setup: OpticalSetup, now: _Comparison) -> list[str]:
    warnings, ambient = [], setup.calibration.steps.get("ambient", {})
    if not setup.options.signal_per_pulse and "signal_per_pulse" not in ambient:
        warnings.append(
            "The scene's own returns were not seen, and weaker ones take far longer. Give their "
            "strength (--signal), which a short scan reports."
        )
    if now.best == "sweep" and setup.calibration.mirror_lag_us is None:
        warnings.append(
            "Before you sweep, wire the marker line and measure the mirrors' lag: --steps lag "
            "--set acquisition.motion=sweep. That also times the card, for which a guess stands."
        )
    return warnings


def _time(time_ms: float) -> str:
    """To two digits, which is more than the forecast is good for."""
    return duration(time_ms / 1e3, digits=2)


def _plot(title: str, x_label: str, x: Floats, found: list[_Comparison]) -> Plot:
    ways = {
        "stepping": [each.ms[each.stepping] for each in found],
        "sweeping": [each.ms["sweep"] for each in found],
        "the usual raster": [each.ms["raster"] for each in found],
    }
    series = [Series(label, x, np.array(times_ms)) for label, times_ms in ways.items()]
    return Plot(title, x_label, "Time a pixel (ms)", series, log=True)
