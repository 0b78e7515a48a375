"""Sparse products on the device, and the iterations that need nothing else."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxvr._models.base import gather, is_traced
from jaxvr._models.finite import FiniteChain


class Edges(eqx.Module):
    """A square sparse matrix."""

    source: Any
    target: Any
    value: Any
    n: int = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: sp.csr_array) -> Self:
        n = matrix.shape[0]
        source = np.repeat(np.arange(n, dtype=np.int32), np.diff(matrix.indptr))
        return cls(source, matrix.indices.astype(np.int32, copy=False), matrix.data, n)

    @classmethod
    def of_chain(cls, chain: FiniteChain) -> Self:
        return cls(chain.graph.source, chain.graph.target, chain.probability, chain.n)

    def holding(self, value: Any) -> "Edges":
        return Edges(self.source, self.target, value, self.n)

    def transposed(self) -> "Edges":
        return Edges(self.target, self.source, self.value, self.n)

    def row_sums(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.source, self.n, mode="promise_in_bounds")

    def times(self, x: Array) -> Array:
        return self.row_sums(self.value * gather(x, self.target))

    def drift(self, g: Array) -> Array:
        """`Pg - g`, summed as differences so that a large `g` loses nothing to rounding."""
        return self.row_sums(self.value * (gather(g, self.target) - gather(g, self.source)))


def sweeps(matrix: Edges, y: Any, start: Any, pace: Any, count: int) -> Any:
    """Each result of `v <- v + pace (y + matrix v - v)`, from `start`: (count, states)."""
    return _on_host(_sweeps(matrix, y, start, pace, count))


def last_sweep(matrix: Edges, y: Any, start: Any, pace: Any, count: int) -> Any:
    """The last of `sweeps` for a stochastic matrix, less a constant that would only grow."""
    return _on_host(_last_sweep(matrix, y, start, pace, count))


def _on_host(result: Array) -> Any:
    return result if is_traced(result) else np.asarray(result, float)


@eqx.filter_jit
def _sweeps(matrix: Edges, y: Array, start: Array, pace: Any, count: int) -> Array:
    def sweep(v: Array, _: None) -> tuple[Array, Array]:
        v = v + pace * (y + matrix.times(v) - v)
        return v, v

    return lax.scan(sweep, start, length=count)[1]


@eqx.filter_jit
def _last_sweep(matrix: Edges, y: Array, start: Array, pace: Any, count: int) -> Array:
    def sweep(_: Array, g: Array) -> Array:
        g = g + pace * (y + matrix.drift(g))
        return g - g[0]

    return lax.fori_loop(0, count, sweep, jnp.asarray(start))
