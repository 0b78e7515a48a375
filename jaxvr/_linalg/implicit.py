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
    graph, probability = chain.graph, jnp.asarray(chain.probability)
    is_cheap, recurrent = _structure(graph)
    if is_cheap:
        return _eliminated(graph, probability, jnp.full(chain.n, 1 / chain.n), transposed=True)
    place = np.full(graph.n, -1, np.int32)
    place[recurrent] = np.arange(len(recurrent))
    inside = np.flatnonzero(place[graph.source] >= 0)
    ends = (place[graph.source[inside]], place[graph.target[inside]])
    law = in_trace.law(Edges(*ends, probability[inside], len(recurrent)))
    return jnp.zeros(graph.n, law.dtype).at[recurrent].set(law)


def differentiable_poisson(chain: FiniteChain, centred: Any) -> Array:
    """A solution of `(I - P) g = centred`."""
    probability = jnp.asarray(chain.probability)
    right = jnp.asarray(centred, probability.dtype)
    if _structure(chain.graph)[0]:
        return _eliminated(chain.graph, probability, right, transposed=False)
    return in_trace.poisson(Edges.of_chain(chain).holding(probability), right)


@functools.lru_cache(8)
def _structure(graph: Graph) -> tuple[bool, np.ndarray]:
    """Whether a chain with these edges is cheap to eliminate, and its recurrent states."""
    even = MarkovChain(graph.matrix(1 / np.diff(graph.starts)[graph.source]))
    solving = solver(even)
    return bool(solving.direct(solving.fair_work)) or len(even.recurrent()) == 1, even.recurrent()


def _eliminated(graph: Graph, probability: Array, right: Array, transposed: bool) -> Array:
    edges = Edges(graph.source, graph.target, probability, graph.n)

    def product(x: Array) -> Array:
        return x - (edges.transposed() if transposed else edges).times(x) + x.mean()

    def on_host(flip: bool, _: Any, b: Array) -> Array:
        function = functools.partial(_on_host, graph, transposed != flip)
        shape = jax.ShapeDtypeStruct((graph.n, b.dtype.itemsize // 4), jnp.uint32)
        # As raw words: the callback's thread does not share the caller's 64-bit setting.
        inputs = (_words(lax.stop_gradient(probability)), _words(b))
        words = jax.pure_callback(function, shape, *inputs, vmap_method="sequential")
        return lax.bitcast_convert_type(words, b.dtype).reshape(graph.n)

    solve, flipped = functools.partial(on_host, False), functools.partial(on_host, True)
    return lax.custom_linear_solve(product, right.astype(probability.dtype), solve, flipped)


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
