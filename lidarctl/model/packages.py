"""Lets a lab's own `drivers` folder or `calibration.py` coexist with our packages of that name."""

import contextlib
import importlib
import importlib.util
import pkgutil
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path

from lidarctl.model.errors import InputError

HOME = Path(__file__).resolve().parents[2]
SIBLINGS = ("drivers", "sim_devices", "calibration")


def lab_folders(name: str) -> list[str]:
    """Folders of this name on the import path that lack `__init__.py`, so that ours hides them."""
    folders = (Path(entry, name).absolute() for entry in sys.path)
    return [str(f) for f in folders if f.is_dir() and not (f / "__init__.py").exists()]


def _visible(name: str) -> ModuleSpec | None:
    """What `import name` gives, without running it."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None) or ModuleSpec(name, None)
    return importlib.util.find_spec(name)


def _is_ours(name: str, spec: ModuleSpec) -> bool:
    return Path(spec.origin or "").resolve() == HOME / name / "__init__.py"


def _modules_in(folders: Iterable[str]) -> dict[str, Path]:
    return {
        module.name: Path(folder, module.name if module.ispkg else f"{module.name}.py")
        for folder in folders
        for module in pkgutil.iter_modules([folder])
    }


def _refuse_clashes(name: str, spec: ModuleSpec) -> None:
    folders = lab_folders(name) if _is_ours(name, spec) else spec.submodule_search_locations
    ours = _modules_in([str(HOME / name)])
    if clashes := [str(path) for key, path in _modules_in(folders or ()).items() if key in ours]:
        raise InputError(
            f"{' and '.join(clashes)}: lidarctl has a module of the same name in its own '{name}' "
            "package, and Python can load only one. Rename yours, or the folder that it is in."
        )


@contextlib.contextmanager
def _ours_in_place_of_theirs(name: str) -> Iterator[None]:
    """Put our package in `sys.modules` for a while. Its submodules stay loaded afterwards."""
    theirs = sys.modules.pop(name, None)
    try:
        spec = importlib.util.spec_from_file_location(name, HOME / name / "__init__.py")
        assert spec and spec.loader
        sys.modules[name] = package = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(package)
        for module in _modules_in([str(HOME / name)]):  # Later they could not be found.
            importlib.import_module(f"{name}.{module}")
        yield
    finally:
        sys.modules.pop(name, None)
        if theirs:
            sys.modules[name] = theirs


@contextlib.contextmanager
def our_packages(module: str) -> Iterator[None]:
    """Import one of our modules in this context. The lab's files are neither run nor replaced."""
    if module.startswith("sim_devices.ideal"):
        needed: tuple[str, ...] = ("sim_devices",)
    else:
        top = module.partition(".")[0]
        needed = ("drivers", "sim_devices") if top == "sim_devices" else (top,)
    with contextlib.ExitStack() as stack:
        for name in needed:
            if name in SIBLINGS and (spec := _visible(name)):
                _refuse_clashes(name, spec)
                if not _is_ours(name, spec):
                    stack.enter_context(_ours_in_place_of_theirs(name))
        yield
