"""Long-run averages of Markov models, with variance reduction and intervals that cover."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxvr._public import *  # noqa: F403
else:
    # Names load on first use, so that the command line can answer `--help` without importing JAX.
    def __getattr__(name: str) -> Any:
        if name in ("distributions", "extend", "plot", "stats", "zoo"):
            return importlib.import_module(f"jaxvr.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("jaxvr._public")
            if name in ("__all__", *public.__all__):
                return getattr(public, name)
        raise AttributeError(f"module 'jaxvr' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
