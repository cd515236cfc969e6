# The public names. `__init__.py` makes `__all__` from this list, and loads each on first use.

from .acquisition.bench.instruments import SafeState as SafeState
from .acquisition.events import FrameDone as FrameDone
from .acquisition.events import Notice as Notice
from .acquisition.events import PictureUpdated as PictureUpdated
from .acquisition.events import PixelsDone as PixelsDone
from .acquisition.events import Progress as Progress
from .acquisition.events import State as State
from .acquisition.events import StateChanged as StateChanged
from .acquisition.events import StrokesLit as StrokesLit
from .api.comparison import Comparison as Comparison
from .api.comparison import compare as compare
from .api.connection import Connection as Connection
from .api.connection import connect as connect
from .api.controller import ScanController as ScanController
from .api.evaluation import Evaluation as Evaluation
from .api.evaluation import evaluate as evaluate
from .api.plane import PlaneFit as PlaneFit
from .api.plane import fit_plane as fit_plane
from .api.recordings import reconstruct as reconstruct
from .api.run import Run as Run
from .api.run import open_run as open_run
from .api.scans import calibrate as calibrate
from .api.scans import resume as resume
from .api.scans import scan as scan
from .inference.policies.custom import LivePixel as LivePixel
from .inference.view import PixelView as PixelView
from .model.clock import Clock as Clock
from .model.config import Config as Config
from .model.errors import Cancelled as Cancelled
from .model.errors import DeviceError as DeviceError
from .model.errors import InputError as InputError
from .model.errors import LidarError as LidarError
from .model.errors import LidarWarning as LidarWarning
from .model.errors import RunError as RunError
from .model.errors import StateError as StateError
from .model.errors import TransientDeviceError as TransientDeviceError
from .storage.calibration_file import Calibration as Calibration
from .storage.config_file import load_config as load_config
from .storage.config_file import save_config as save_config
from .storage.flags import configure as configure
from .storage.formats.exports import export as export
from .storage.formats.options import MissingOption as MissingOption
from .storage.formats.reading import info as info

__version__: str
