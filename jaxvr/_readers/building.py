"""From the transitions in a file to a chain of the right kind."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxvr._errors import ModelError
from jaxvr._models.edges import (
    MAX_STATES,
    ROW_SUM_TOLERANCE,
    EdgeList,
    Graph,
    read_matrix,
    rounded_rows,
    stochastic,
)
from jaxvr._models.finite import ContinuousChain, FiniteChain, MarkovChain

_LEAST_DIGITS = 2  # to which a file's numbers may have been rounded


def check_size(states: float, transitions: float) -> None:
    """Refuse a claimed size before any memory is taken for it."""
    if states > MAX_STATES:
        raise ModelError(f"The file claims {states:,.0f} states, and the limit is {MAX_STATES:,}.")
    if states > 2 * transitions + 1000:
        raise ModelError(
            f"The file claims {states:,.0f} states, far more than its {transitions:,.0f} "
            "transitions can join."
        )


def looks_stochastic(graph: Graph, values: np.ndarray) -> np.ndarray:
    """Rows that sum to 1, but for rounding."""
    return (np.abs(graph.row_sums(values) - 1) <= ROW_SUM_TOLERANCE) | rounded_rows(
        graph, values, _LEAST_DIGITS
    )


def chain_from(
    edges: EdgeList, kind: str | None, names: Sequence[str] | None = None, start: int | None = None
) -> FiniteChain:
    """Without `kind`, a negative diagonal marks a generator, and all else is probabilities."""
    graph, values = read_matrix(edges, names)
    negative = values < 0
    if kind == "ctmc" or (kind is None and negative.any()):
        return ContinuousChain(graph.matrix(_balanced(graph, values)), start=start, names=names)
    if not negative.any() and looks_stochastic(graph, values / 100).all():
        if kind is None:
            raise ModelError(
                "Every row sums to 100. For percentages give kind='dtmc' (--kind dtmc), and for "
                "rates 'ctmc'."
            )
        values = values / 100
    return MarkovChain(
        graph.matrix(stochastic(graph, values, _LEAST_DIGITS)), start=start, names=names
    )


def _balanced(graph: Graph, values: np.ndarray) -> np.ndarray:
    """A generator's values, with each diagonal that is off only by rounding put right."""
    sums, diagonal = graph.row_sums(values), values < 0
    off = np.abs(sums) > ROW_SUM_TOLERANCE * graph.row_sums(np.abs(values))
    small = np.abs(sums) < 0.01 * graph.row_sums(np.abs(values))
    rows = off & small & rounded_rows(graph, values, _LEAST_DIGITS, total=0)
    rounded = rows[graph.source] & diagonal
    if rounded.any():
        warnings.warn(
            f"{rounded.sum()} rows of the generator look rounded. Their diagonals were reset.",
            stacklevel=2,
        )
    return values - np.where(rounded, sums[graph.source], 0)
