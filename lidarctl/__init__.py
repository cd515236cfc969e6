"""Control software for an adaptively gated single-photon lidar.

The names in `__all__` here and in `lidarctl.devices` are the public interface. `__init__.pyi` lists
them. They load on first use, so that importing the package does not wait for the compiler.
"""

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version  # Slow to import.

        return version("lidarctl")
    return _load(name)
