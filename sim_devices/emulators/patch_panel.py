"""The emulated bench's default scanner: the generator, with the NI card at hand for sweeps."""

from lidarctl.model.devices import Scanner
from lidarctl.model.sweeps import Sweeper
from sim_devices.emulators.generator import GeneratorUnit
from sim_devices.emulators.scpi_server import ScpiServer


class PatchedScanner(Scanner):
    """Moves the mirrors' cables to the card when a sweeper is asked for, and back on closing.

    It goes by the generator's name throughout, so that one calibration serves both motions.
    """

    def __init__(
        self,
        generator: Scanner,
        card: Scanner,
        server: ScpiServer,
        unit: GeneratorUnit,
        sweeping: bool,
    ) -> None:
        self._card, self._server, self._unit = card, server, unit
        self._first = self._driver = card if sweeping else generator
        self._is_open = False

    @property
    def identity(self) -> str:
        return f"Galvos on {' '.join(self._unit.identity.split(',')[:3])}"

    def open(self) -> None:
        self._driver.open()
        self._is_open = True

    def close(self) -> None:
        driver, self._driver, self._is_open = self._driver, self._first, False
        driver.close()

    def recover(self) -> None:
        self._driver.recover()
        self._is_open = True

    def warnings(self) -> list[str]:
        return self._driver.warnings()

    def check_reach(self, x_deg: float, y_deg: float) -> None:
        self._driver.check_reach(x_deg, y_deg)

    def move_to(self, x_deg: float, y_deg: float) -> None:
        self._driver.move_to(x_deg, y_deg)

    def wait_settled(self) -> None:
        self._driver.wait_settled()

    def park(self) -> None:
        self._driver.park()

    def sweeper(self) -> Sweeper:
        sweeper = self._card.sweeper()
        generator, self._driver = self._driver, self._card
        if self._is_open and generator is not self._card:
            generator.close()
            self._server.wait_until_closed()
            self._card.open()
        return sweeper
