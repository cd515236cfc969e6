"""Staring at one pixel, to watch the method work or to align the optics."""

import numpy as np

from lidarctl.acquisition.control import PixelAbandoned
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.rig import Rig, Task, create_rig, header_of, nobody
from lidarctl.inference.belief import unscanned
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import InputError

_RESTART_AFTER_S = 60.0


class Stare(Lifecycle):
    """Sends `PixelView`s of one pixel, under a uniform prior, until stopped. Saves nothing."""

    def __init__(
        self, config: Config | Rig, row: int, column: int, *, operator: Operator = nobody
    ) -> None:
        super().__init__()
        self._source, self._operator, self._place = config, operator, (row, column)
        self._control.send_views = True

    def aim(self, row: int, column: int) -> None:
        """Begin afresh on a pixel, which may be the same one."""
        self._place = row, column
        self._control.abandon_pixel()

    def _prepare(self) -> None:
        source = self._source
        self._rig = source if isinstance(source, Rig) else create_rig(source, self._operator)
        self._method = method = header_of(self._rig).method()
        self._rig.open(self._control)
        self._rig.warm_up(method.model, method.uniform_priors(), method.policy)

    def _acquire(self) -> None:
        assert self._rig
        method, shape = self._method, self._rig.config.grid().shape
        policy = method.policy._replace(exposure_s=_RESTART_AFTER_S, stop_below=0.0)
        while True:
            if not all(0 <= index < size for index, size in zip(self._place, shape, strict=True)):
                raise InputError(f"There is no pixel {self._place} in {shape[0]} × {shape[1]}.")
            policy = policy._replace(seed=(policy.seed + 1) % 2**63)
            places = np.array([self._place], np.int64)
            task = Task(method.model, method.uniform_priors(), policy, unscanned(shape), places)
            try:
                for _ in self._rig.acquire(task, self._control):
                    pass
            except PixelAbandoned:
                continue
