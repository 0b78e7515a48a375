"""`simulate`: whole paths, as a pure JAX function."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxvr._api.driver import check_model
from jaxvr._engine.job import MAX_REPLICATIONS
from jaxvr._engine.pure import MOST_STEPS, PureWalk, warn_if_single_precision
from jaxvr._errors import whole
from jaxvr._models.base import Model
from jaxvr._models.noise import key_words

_MOST_PATH_ENTRIES = 2**32


def simulate(model: Model, key: Array, *, steps: int, replications: int) -> PyTree:
    """Paths from the start: each array of the state gains the leading axes (replications, steps).

    The first entry of a path is the start. In continuous time these are the jump chain's paths.

    Args:
        model: the model.
        key: a JAX random key.
        steps: the length of each path.
        replications: how many paths.

    Example:
        `vr.simulate(model, jax.random.key(0), steps=100, replications=8)`
    """
    warn_if_single_precision()
    steps = whole("steps", steps, 1, MOST_STEPS)
    replications = whole("replications", replications, 1, MAX_REPLICATIONS)
    whole("steps times replications", steps * replications, 1, _MOST_PATH_ENTRIES)
    model = check_model(model)
    walk = PureWalk(model.traceable_dynamics(), key_words(key), replications, model.start_table())
    return _paths(walk, steps)


@eqx.filter_jit
def _paths(walk: PureWalk, steps: int) -> PyTree:
    def body(state: PyTree, step: Array) -> tuple[PyTree, PyTree]:
        return walk.move(state, step).after, state

    paths = lax.scan(body, walk.start(), jnp.arange(steps, dtype=jnp.uint32))[1]
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), paths)
