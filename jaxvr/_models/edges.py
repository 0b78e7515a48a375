"""Turning users' matrices and edge lists into one checked, sorted list of edges."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxvr._errors import ModelError, whole
from jaxvr._models.base import is_traced

MAX_STATES = 2**27
DUST = 1e-14  # of a sum's size: the rounding of some tens of additions
ROW_SUM_TOLERANCE = 1e-5  # wide enough for rows that were normalised in float32


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Which transitions exist, in compressed rows. It is static under `jit`."""

    starts: np.ndarray
    target: np.ndarray
    names: tuple[str, ...] | None = None

    @property
    def n(self) -> int:
        return len(self.starts) - 1

    @functools.cached_property
    def source(self) -> np.ndarray:
        return np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.starts))

    @functools.cached_property
    def digest(self) -> bytes:
        parts = (self.starts.tobytes(), self.target.tobytes(), repr(self.names).encode())
        return hashlib.sha256(b"".join(parts)).digest()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash((self.n, len(self.target)))

    def __repr__(self) -> str:
        return f"Graph({self.n} states, {len(self.target)} transitions)"

    def name(self, state: Any) -> str:
        """A state as messages show it."""
        return f"{state}" if self.names is None else f"{state} ({self.names[state]!r})"

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """One value for each edge, as a sparse matrix."""
        return sp.csr_array((values, self.target, self.starts), shape=(self.n, self.n))

    def row_sums(self, values: Any) -> Any:
        """Add up one value for each edge by its source."""
        if is_traced(values):
            return jax.ops.segment_sum(values, self.source, self.n, indices_are_sorted=True)
        return np.bincount(self.source, values, self.n)


@dataclasses.dataclass(frozen=True)
class EdgeList:
    """Unsorted edges, which may repeat."""

    source: Any
    target: Any
    value: Any
    n: int


def numbers(what: str, data: Any) -> Any:
    """`data` as a new float64 NumPy array, or as a JAX array if it is traced."""
    if is_traced(data):
        return jnp.asarray(data, float)
    try:
        if np.iscomplexobj(data):
            raise TypeError("it is complex")
        return np.array(data, np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{what} must hold real numbers, in rows of one length ({error})."
        ) from None


def without_dust(values: Any, scale: Any = None) -> Any:
    """`values`, with zero for what only rounding made negative, such as `1 - (0.33 + 0.56 + 0.11)`.

    `scale` is the size of the numbers that were subtracted; by default, the largest value.
    """
    if is_traced(values):
        return values
    scale = np.abs(values).max(initial=0) if scale is None else scale
    return np.where((values < 0) & (values >= -DUST * scale), 0.0, values)


def read_matrix(data: Any, names: Sequence[Any] | None) -> tuple[Graph, Any]:
    """The graph of a matrix or `EdgeList`, and a value for each edge. Repeated edges add."""
    edges = data if isinstance(data, EdgeList) else edges_of(data)
    n = whole("The number of states", edges.n, 1, MAX_STATES)
    source, target = _indices("source", edges.source, n), _indices("target", edges.target, n)
    value = numbers("The values", edges.value)
    if not source.shape == target.shape == value.shape:
        raise ModelError(
            f"source, target and value must be vectors of one length, not of shapes "
            f"{source.shape}, {target.shape} and {value.shape}."
        )
    labels = _checked_names(names, n)
    if is_traced(value):
        pairs, slot = np.unique(source.astype(np.int64) * n + target, return_inverse=True)
        starts = np.searchsorted(pairs, np.arange(n + 1) * n).astype(np.int32)
        graph = Graph(starts, (pairs % n).astype(np.int32), labels)
        return graph, jax.ops.segment_sum(value, slot, len(pairs))
    if (value < 0).any():
        sizes = np.where(np.isfinite(value), np.abs(value), 0)
        value = without_dust(value, np.bincount(source, sizes, n)[source])
    # Before adding, so that a repeated entry cannot hide a negative one.
    bad = ~np.isfinite(value) | ((value < 0) & (source != target))
    if bad.any():
        at = int(np.argmax(bad))
        named = Graph(source, target, labels)
        raise ModelError(
            f"Row {named.name(source[at])}, column {named.name(target[at])} holds {value[at]}. "
            "Probabilities and rates must be finite and not negative."
        )
    matrix = sp.csr_array((value, (source, target)), shape=(n, n))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    graph = Graph(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), labels)
    return graph, matrix.data


def edges_of(data: Any) -> EdgeList:
    matrix = data if sp.issparse(data) else numbers("The matrix", data)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(
            f"The matrix must be square, with a row and a column for each state; "
            f"its shape is {matrix.shape}."
        )
    n = whole("The number of states", matrix.shape[0], 1, MAX_STATES)
    if is_traced(matrix):
        return EdgeList(*np.divmod(np.arange(n * n), n), matrix.ravel(), n)
    entries = sp.coo_array(matrix)
    return EdgeList(entries.row, entries.col, entries.data, n)


def _indices(what: str, data: Any, n: int) -> np.ndarray:
    if is_traced(data):
        raise ModelError(f"Only the values may be traced. Make {what} a NumPy array.")
    index = np.asarray(data)
    if index.ndim != 1 or index.dtype.kind not in "iuf":
        raise ModelError(f"{what} must be a vector of state numbers.")
    bad = ~((index >= 0) & (index < n) & (index == np.floor(index)))
    if bad.any():
        at = int(np.argmax(bad))
        raise ModelError(f"Edge {at} has {what} {index[at]}, but the states are 0 to {n - 1}.")
    return index.astype(np.int32, copy=False)


def _checked_names(names: Sequence[Any] | None, n: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    labels = tuple(map(str, names))
    if len(labels) != n or len(set(labels)) != n:
        raise ModelError(f"There must be {n} different state names, one for each state.")
    return labels


def stochastic(graph: Graph, values: Any, least_digits: int = 3) -> Any:
    """`values` with each row scaled to sum to 1, if only rounding kept it from that."""
    sums = graph.row_sums(values)
    if not is_traced(values):
        _check_rows(graph, values, sums, least_digits)
    return values / sums[graph.source]


def _check_rows(graph: Graph, values: np.ndarray, sums: np.ndarray, least_digits: int) -> None:
    if (values < 0).any():
        at = int(np.argmax(values < 0))
        raise ModelError(
            f"Row {graph.name(graph.source[at])} holds the negative entry {values[at]}. "
            "If this is a generator, it is a ContinuousChain."
        )
    off = np.abs(sums - 1) > ROW_SUM_TOLERANCE
    if not off.any():
        return
    unexplained = off & ~rounded_rows(graph, values, least_digits)
    row = int(np.argmax(unexplained if unexplained.any() else off))
    if not unexplained.any():
        warnings.warn(
            f"Row {graph.name(row)} sums to {sums[row]:.6g}, as if rounded. "
            f"{off.sum()} such rows were rescaled to sum to 1.",
            stacklevel=2,
        )
        return
    if np.allclose(np.bincount(graph.target, values, graph.n), 1, rtol=0, atol=1e-3):
        raise ModelError(
            f"Row {graph.name(row)} sums to {sums[row]:.6g}, but the columns sum to 1. "
            "Transpose the matrix: row i must hold the probabilities of leaving state i."
        )
    if sums[row] == 0:
        raise ModelError(
            f"Row {graph.name(row)} is empty. To make the state absorbing, put 1 on its diagonal."
        )
    raise ModelError(
        f"Row {graph.name(row)} sums to {sums[row]:.10g}, not 1. "
        "Correct it; or if these are rates, make it a ContinuousChain (--kind ctmc); or if they "
        "are counts, divide each row by its sum (--kind counts)."
    )


def rounded_rows(
    graph: Graph, values: np.ndarray, least_digits: int, total: float = 1
) -> np.ndarray:
    """Rows whose gap to `total` could come from rounding each entry to the decimals shown."""
    digits, small = np.full(graph.n, least_digits), np.clip(values, -1e15, 1e15)
    for shown in range(least_digits, 8):
        longer = np.abs(small - np.round(small, shown)) > 1e-12
        digits[graph.row_sums(longer) > 0] = shown + 1
    slack = np.minimum(0.499 * np.diff(graph.starts), 5) * 10.0**-digits
    return np.abs(graph.row_sums(values) - total) < slack


def ascending(what: str, data: Any, least: int, most: int, finite: bool = True) -> np.ndarray:
    """A checked list of numbers, each above the last."""
    values = numbers(what, list(data) if isinstance(data, range) and len(data) <= most else data)
    if is_traced(values):
        raise ModelError(f"{what} cannot be traced or differentiated.")
    given = f"of shape {np.shape(values)}" if np.ndim(values) else "a count; use range or linspace"
    values = np.atleast_1d(values)
    if values.ndim != 1 or not least <= len(values) <= most:
        raise ModelError(f"{what} must be a list of {least} to {most:,} numbers, not {given}.")
    if (bad := ~np.isfinite(values) if finite else np.isnan(values)).any():
        raise ModelError(f"{what} must be finite, but one is {values[bad.argmax()]}.")
    if (unordered := values[1:] <= values[:-1]).any():
        at = int(unordered.argmax())
        raise ModelError(f"{what} must increase, but {values[at + 1]:g} follows {values[at]:g}.")
    return values
