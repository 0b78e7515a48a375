"""Rewards on finite chains."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse as sp

from jaxvr._errors import ModelError
from jaxvr._models.base import is_traced
from jaxvr._models.edges import Graph, numbers
from jaxvr._models.labels import by_name, frame_by_name


class TransitionReward(eqx.Module):
    """Pays `F[i, j]` on each jump from `i` to `j`, with an optional state reward beside it.

    Args:
        F: a dense or sparse square matrix, or a labelled frame.
        state: a vector. In continuous time it accrues per unit of time.

    Example:
        `vr.TransitionReward([[0, 50], [0, 0]], state=[0, 10])`
    """

    F: Any
    state: Any = None


def state_values(graph: Graph, data: Any, what: str = "The reward") -> Any:
    """A checked vector with one finite value for each state. A pandas series aligns by name."""
    if callable(data):
        raise ModelError(
            f"{what} on a finite chain is a vector with one value for each state, not a function."
        )
    if hasattr(data, "iloc"):
        series = data.iloc[:, 0] if data.shape[1:] == (1,) else data
        data = by_name(graph.names, series, what) if series.ndim == 1 else data
    values = numbers(what, data)
    if values.shape != (graph.n,):
        hint = " For a reward on each jump, use TransitionReward(F)." if values.ndim == 2 else ""
        found = f"length {len(values)}" if values.ndim == 1 else f"shape {values.shape}"
        raise ModelError(f"{what} has {found}, but the chain has {graph.n} states.{hint}")
    if not is_traced(values) and not np.isfinite(values).all():
        state = int(np.argmin(np.isfinite(values)))
        raise ModelError(
            f"{what} is {values[state]} in state {graph.name(state)}; it must be finite."
        )
    return values


def edge_values(graph: Graph, data: Any) -> Any:
    """The entries of a square matrix on the chain's transitions."""
    if hasattr(data, "iloc") and data.ndim == 2:
        data = frame_by_name(graph.names, data, "The transition reward")
    matrix = sp.csr_array(data) if sp.issparse(data) else numbers("The transition reward", data)
    if matrix.shape != (graph.n, graph.n):
        raise ModelError(
            f"The transition reward has shape {matrix.shape}, but the chain has {graph.n} states."
        )
    values = numbers("The transition reward", matrix[graph.source, graph.target])
    if not is_traced(values) and not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise ModelError(
            f"The transition reward is {values[at]} in row {graph.name(graph.source[at])}, "
            f"column {graph.name(graph.target[at])}; it must be finite."
        )
    return values
