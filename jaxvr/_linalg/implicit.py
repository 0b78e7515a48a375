"""The sparse solvers as JAX operations, differentiated through their equations.

A chain that is cheap to eliminate goes to the host for that. Any other iterates on the device.

With `e` all ones and `u` uniform, `A = I - P + e u'` is invertible for any chain with one closed
class. The law solves `A' pi = u`, and Poisson's equation is `A g = y` up to a constant.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._linalg import in_trace
from jaxvr._linalg.products import Edges
from jaxvr._linalg.solver import Solver, solver
from jaxvr._models.edges import Graph
from jaxvr._models.finite import FiniteChain, MarkovChain


def differentiable_law(chain: FiniteChain) -> Array:
    """The jump chain's stationary law."""
    uniform = jnp.full(chain.n, 1 / chain.n)
    return _solve(chain.graph, jnp.asarray(chain.probability), uniform, transposed=True)


def differentiable_poisson(chain: FiniteChain, centred: Any) -> Array:
    """A solution of `(I - P) g = centred`."""
    return _solve(
        chain.graph, jnp.asarray(chain.probability), jnp.asarray(centred), transposed=False
    )


def _solve(graph: Graph, probability: Array, right: Array, transposed: bool) -> Array:
    def product(x: Array) -> Array:
        source, target = (
            (graph.target, graph.source) if transposed else (graph.source, graph.target)
        )
        return x - jax.ops.segment_sum(probability * x[target], source, graph.n) + x.mean()

    def on_host(flip: bool, _: Any, b: Array) -> Array:
        function = functools.partial(_on_host, graph, transposed != flip)
        shape = jax.ShapeDtypeStruct((graph.n, b.dtype.itemsize // 4), jnp.uint32)
        # As raw words: the callback's thread does not share the caller's 64-bit setting.
        inputs = (_words(lax.stop_gradient(probability)), _words(b))
        words = jax.pure_callback(function, shape, *inputs, vmap_method="sequential")
        return lax.bitcast_convert_type(words, b.dtype).reshape(graph.n)

    def on_device(flip: bool, _: Any, b: Array) -> Array:
        edges = Edges(graph.source, graph.target, lax.stop_gradient(probability), graph.n)
        if transposed == flip:
            return in_trace.poisson(edges, b)
        flow = in_trace.adjoint(edges, (b - b.mean()) * (jnp.ptp(b) > 0))
        return flow + _law_on_device(edges, recurrent) * (b.sum() - flow.sum())

    is_cheap, recurrent = _structure(graph)
    there = on_host if is_cheap else on_device
    solve, flipped = functools.partial(there, False), functools.partial(there, True)
    return lax.custom_linear_solve(product, right.astype(probability.dtype), solve, flipped)


@functools.lru_cache(8)
def _structure(graph: Graph) -> tuple[bool, np.ndarray]:
    """Whether a chain with these edges is cheap to eliminate, and its recurrent states."""
    even = MarkovChain(graph.matrix(1 / np.diff(graph.starts)[graph.source]))
    solving = solver(even)
    return bool(solving.direct(solving.fair_work)) or len(even.recurrent()) == 1, even.recurrent()


def _law_on_device(edges: Edges, recurrent: np.ndarray) -> Array:
    place = np.full(edges.n, -1, np.int32)
    place[recurrent] = np.arange(len(recurrent))
    inside = np.flatnonzero(place[edges.source] >= 0)
    ends = (place[edges.source[inside]], place[edges.target[inside]])
    law = in_trace.law(Edges(*ends, edges.value[inside], len(recurrent)))
    return jnp.zeros(edges.n, law.dtype).at[recurrent].set(law)


def _words(values: Array) -> Array:
    return lax.bitcast_convert_type(values, jnp.uint32).reshape(len(values), -1)


def _floats(words: Any) -> np.ndarray:
    return np.ascontiguousarray(words).view(f"f{4 * words.shape[1]}")[:, 0]


@functools.lru_cache(2)
def _solver(graph: Graph, probability: bytes) -> Solver:
    return solver(MarkovChain(graph.matrix(np.frombuffer(probability))))


def _on_host(graph: Graph, transposed: bool, probability: Any, right: Any) -> np.ndarray:
    solving = _solver(graph, _floats(probability).astype(float).tobytes())
    b, law = _floats(right).astype(float), solving.law()
    if not transposed:
        g = solving.poisson(b)
        x = g - g.mean() + law @ b
    elif np.ptp(b) == 0:
        x = law * b.sum()
    else:
        flow = solving.adjoint(b - b.mean())
        x = flow + law * (b.sum() - flow.sum())
    return x.astype(_floats(right).dtype).view(np.uint32).reshape(len(x), -1)
