"""Labelled pandas input, put in the order of a model's states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvr._errors import ModelError


def by_name(names: Sequence[str] | None, series: Any, what: str, other: str = "the chain") -> Any:
    """The values of a series, in the order of `names`. States without names go by number."""
    return series.to_numpy()[_order(names, series.index, what, other)]


def frame_by_name(names: Sequence[str] | None, frame: Any, what: str) -> Any:
    """The same for the rows and the columns of a square frame."""
    rows, columns = (_order(names, axis, what, "the chain") for axis in frame.axes)
    if names is None and set(map(str, frame.index)) == set(map(str, frame.columns)):
        place = {str(label): i for i, label in enumerate(frame.columns)}
        columns = np.array([place[str(frame.index[row])] for row in rows], int)
    return frame.to_numpy()[np.ix_(rows, columns)]


def _order(names: Sequence[str] | None, index: Any, what: str, other: str) -> np.ndarray:
    labels, as_it_comes = list(map(str, index)), np.arange(len(index))
    numbered = list(map(str, as_it_comes))
    if names is None:
        if set(labels) != set(numbered):
            return as_it_comes
        names = numbered
    elif labels == numbered and not set(labels) <= set(names):
        return as_it_comes  # pandas's own numbering names nothing
    place = {label: i for i, label in enumerate(labels)}
    strays = set(place) ^ set(names)
    if strays or len(place) != len(labels):
        example = f", but {min(strays)!r} is in only one of them" if strays else ", once each"
        raise ModelError(f"{what} and {other} must have the same names{example}.")
    return np.array([place[name] for name in names], int)
