"""Two analog outputs of an NI card, written on demand through nidaqmx."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from drivers.common import opened, required
from drivers.galvo.mirrors import VoltageSource, Volts
from lidarctl.model.config.instruments import ScannerSettings
from lidarctl.model.errors import DeviceError, InputError, TransientDeviceError

TaskMaker = Callable[[], Any]

_NO_DEVICE, _RESERVED = -200220, -50103
_NAME_FIX = "Check its cable, and scanner.x_channel and scanner.y_channel against NI MAX."
_LASTING_ERRORS = {
    _NO_DEVICE: f"There is no such device. {_NAME_FIX}",
    -200170: f"There is no such channel. {_NAME_FIX}",
    -200561: "It cannot give this voltage. Lower scanner.limit_v, or use a ±10 V card.",
    _RESERVED: "Its outputs are reserved. Close the program that is using them.",
}


def new_task() -> Any:
    return _nidaqmx().Task()


def _nidaqmx() -> Any:
    try:
        import nidaqmx
    except ImportError:
        raise DeviceError(
            'The nidaqmx package is missing. Install it with: pip install "lidarctl[ni]"'
        ) from None
    return nidaqmx


class NiCard(VoltageSource):
    def __init__(self, settings: ScannerSettings, make_task: TaskMaker) -> None:
        self._channels = (
            required(settings.x_channel, "scanner.x_channel", "an output such as Dev1/ao0"),
            required(settings.y_channel, "scanner.y_channel", "an output such as Dev1/ao1"),
        )
        if self._channels[0].lower() == self._channels[1].lower():
            raise InputError("scanner.y_channel: each mirror needs an output of its own.")
        self._limit_v, self._timeout_s = settings.limit_v, settings.timeout_ms / 1e3
        self._make_task = make_task
        self._task: Any = None
        self.identity = f"NI-DAQmx {' and '.join(self._channels)}"

    def open(self) -> Volts | None:
        with self._explaining():
            held = self._read_back()
            # The range must take in a held voltage, for the ramp that starts from it.
            range_v = min(max(self._limit_v, *map(abs, held or (0.0,))), 10.0)
            self._task = self._make_task()
            for channel in self._channels:
                self._task.ao_channels.add_ao_voltage_chan(
                    channel, min_val=-range_v, max_val=range_v
                )
            self._task.start()
        return held

    def prepare(self) -> None:
        """The card has no load setting."""

    def write(self, volts: Volts) -> None:
        with self._explaining():
            opened(self._task, "NI card").write(list(volts), timeout=self._timeout_s)

    def close(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            with contextlib.suppress(_nidaqmx().errors.Error):
                task.close()

    def _read_back(self) -> Volts | None:
        """Multifunction cards measure each output on an internal input; others have none."""
        errors = _nidaqmx().errors
        with contextlib.closing(self._make_task()) as task:
            try:
                for channel in self._channels:
                    device, _, output = channel.rpartition("/")
                    task.ai_channels.add_ai_voltage_chan(
                        f"{device}/_{output}_vs_aognd", min_val=-10.0, max_val=10.0
                    )
            except errors.DaqError as error:
                if error.error_code == _NO_DEVICE:
                    raise
                return None
            try:
                x_v, y_v = task.read(timeout=self._timeout_s)
            except errors.DaqError as error:
                if error.error_code != _RESERVED:  # Another program may be using the inputs.
                    raise
                return None
        return float(x_v), float(y_v)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        errors = _nidaqmx().errors
        try:
            yield
        except errors.DaqError as error:
            code = error.error_code
            cause = f"{self.identity} failed with error {code}."
            if code in _LASTING_ERRORS:
                raise DeviceError(f"{cause} {_LASTING_ERRORS[code]}") from error
            detail = str(error).strip().splitlines()[0]
            raise TransientDeviceError(f"{cause} {detail} Check the card's cable.") from error
        except errors.Error as error:  # A missing driver is no DaqError.
            raise DeviceError(
                "NI's DAQmx driver is missing, or does not run on this system. Install it from "
                "ni.com; it is separate from the nidaqmx package."
            ) from error
