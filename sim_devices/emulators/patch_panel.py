"""The emulated bench's default scanner: the generator, with the NI card at hand for sweeps."""

from lidarctl.model.devices import Scanner
from lidarctl.model.sweeps import Sweeper


class PatchedScanner(Scanner):
    """Moves the mirrors' cables to the card when a sweeper is asked for, and back on closing.

    It goes by the generator's name throughout, so that one calibration serves both motions.
    """

    identity: str = ""

    def __init__(self, generator: Scanner, card: Scanner, idn_reply: str, sweeping: bool) -> None:
        self.identity = f"Galvos on {' '.join(idn_reply.split(',')[:3])}"
        self._first = self._driver = card if sweeping else generator
        self._card, self._is_open = card, False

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
            self._card.open()
        return sweeper
