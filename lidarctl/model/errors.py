"""The errors that users see. Each message names the cause and the fix."""


class LidarError(Exception):
    """Base of every error that is reported without a traceback."""


class InputError(LidarError, ValueError):
    """A setting, option or file is wrong. The command line exits with status 2."""


class RunError(LidarError):
    """A run or a calibration step could not go on. The command line exits with status 1."""


class StateError(LidarError):
    """A command was given in a state that does not allow it."""


class DeviceError(RunError):
    """An instrument is missing, refused a command, or failed for good."""


class TransientDeviceError(DeviceError):
    """A fault that may pass. The data in flight is void; recover the device and try again."""


class Cancelled(LidarError):
    """The operator stopped the work."""


class LidarWarning(UserWarning):
    """A result may be poor or wrong. The command line prints the same text."""
