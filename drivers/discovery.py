"""Lists the values that a device's setting could take on this computer, with a few words on each.

Call these only when a person asks: a search can be slow, and VISA's broadcasts on the network.
"""

from drivers.galvo.ni import import_nidaqmx
from lidarctl.model.errors import DeviceError


def serial_ports() -> dict[str, str]:
    """The serial ports, none of which is opened."""
    from serial.tools import list_ports

    ports = sorted(list_ports.comports())
    return {port.device: "" if port.description == "n/a" else port.description for port in ports}


def visa_resources(library: str | None) -> dict[str, str]:
    """`library` is `scanner.visa_library`. A generator on a raw socket is seldom listed."""
    import pyvisa

    try:
        # The manager is shared by the whole process, so it is not ours to close.
        return dict.fromkeys(pyvisa.ResourceManager(library or "").list_resources(), "")
    except Exception as error:  # pyvisa-py raises even the base class.
        raise DeviceError(
            f"VISA could not search ({error}). Check scanner.visa_library, or type the address."
        ) from error


def ni_outputs() -> dict[str, str]:
    """The analog outputs of every NI card, with the card's model."""
    nidaqmx = import_nidaqmx()
    try:
        return {
            name: card.product_type
            for card in nidaqmx.system.System.local().devices
            for name in card.ao_physical_chans.channel_names
        }
    except Exception as error:  # Without NI's driver, the class depends on the version.
        raise DeviceError(
            f"NI-DAQmx could not list its cards ({error}). Install NI's driver, and look in NI MAX."
        ) from error
