"""Rewards that are paid on jumps, and the tables of finite chains."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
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


class EventReward(eqx.Module):
    """On an `EventModel`, pays `paid[k]` each time that event `k` fires.

    Its long-run average is per unit of time, so `EventReward([0, 0, 1])` is the rate of event 2.

    Args:
        paid: one number for each event, or a function `paid(x, args)` of the state before it.
        state: a reward `state(x, args)` that accrues beside it.

    Example:
        `vr.EventReward([0, 0, 50], state=lambda x, args: 2.0 * x[0])`
    """

    paid: Any
    state: Any

    def __init__(self, paid: Any, state: Any = None) -> None:
        self.paid, self.state = paid if callable(paid) else numbers("paid", paid), state
        if not (callable(paid) or is_traced(self.paid) or np.isfinite(self.paid).all()):
            raise ModelError("What an EventReward pays must be finite.")
        if not (state is None or callable(state)):
            raise ModelError("The state reward of an EventReward is a function state(x, args).")


def reward_table(graph: Graph, data: Any, most: int) -> Any:
    """A reward's vector, or (components, states) from a table with a row for each state."""
    if isinstance(data, EventReward):
        raise ModelError("EventReward needs an EventModel. On a chain use TransitionReward.")
    if hasattr(data, "iloc") and data.shape[1:] > (1,):
        columns = [
            state_values(graph, data.iloc[:, i]) for i in range(min(data.shape[1], most + 1))
        ]
        data = np.column_stack(columns)
    if callable(data) or hasattr(data, "iloc"):
        return state_values(graph, data)
    table = numbers("The reward", data)
    if table.ndim != 2 or len(table) != graph.n or table.shape[1] < 2:
        return state_values(graph, table)
    if table.shape[1] > most:
        raise ModelError(f"The reward has {table.shape[1]:,} columns, and the limit is {most:,}.")
    # A square table is more likely meant for the jumps, unless it has nothing for any jump.
    if table.shape[1] == graph.n and (is_traced(table) or (table - np.diag(np.diag(table))).any()):
        raise ModelError(
            f"The reward has shape {table.shape}. For a reward on each jump, use "
            "TransitionReward(F). For as many rewards as there are states, pass a dict of vectors."
        )
    xp: Any = jnp if is_traced(table) else np
    return xp.stack([state_values(graph, column) for column in table.T])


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
