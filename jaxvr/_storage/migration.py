"""Bringing a checkpoint of format 1 up to date, so that it goes on with the plan that it had."""

from typing import Any

import numpy as np

from jaxvr._engine.trail import Mixing


def from_format_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With the findings that format 1 took for granted."""
    pieces = 64 if header["replications"] < 8 else 1
    granted: dict[str, Any] = {"period": 1, "gap": 0, "pieces": pieces, "route": 0}
    granted["trees end"] = False
    # Auto left a horizon, and a model with no control to offer, to Crude without a word.
    granted["why crude"] = (
        "" if "journal/choice" in arrays else "The checkpoint was made with Crude."
    )
    arrays = {f"journal/{name}": np.array(value) for name, value in granted.items()} | arrays
    if header["sampler"] == "windows":
        _, settled, stuck = counts = arrays["run/counts"]
        mixing = Mixing.GROWING if stuck else Mixing.SETTLED if settled else Mixing.DRIFTING
        arrays["run/counts"] = np.array([*counts, 0, mixing])
    return arrays


def with_rows(saved: dict[str, np.ndarray], fresh: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With zeros for the last rows of a gradient's sums: format 1 kept no scores."""
    grown = dict(saved)
    for name, array in saved.items():
        if name in fresh and array.ndim > 1 and fresh[name].shape[-2] > array.shape[-2]:
            missing = fresh[name].shape[-2] - array.shape[-2]
            grown[name] = np.pad(array, [*[(0, 0)] * (array.ndim - 2), (0, missing), (0, 0)])
    return grown
