"""For each replication, a draw from its own choice among many laws."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._models.base import gather
from jaxvr._networks.table import NEVER
from jaxvr._random import Stream, compute_once

_MOST_COMPARED = 8  # entries; a longer table is looked up


def pick(values: Sequence[Any], index: Array, otherwise: Any = 0) -> Array:
    """`values[index]`, or `otherwise` for the index after the last."""
    if len(values) > _MOST_COMPARED and not any(map(np.ndim, values)):
        return gather(jnp.array([*values, otherwise]), index)
    found = jnp.broadcast_to(otherwise, index.shape)
    for k, value in enumerate(values):
        if isinstance(value, jax.Array) or value != otherwise:
            found = jnp.where(index == k, value, found)
    return found


def draw(laws: Sequence[Any], index: Array, stream: Stream) -> Array:
    """From `laws[index]`, or `NEVER` where there is none. Laws of one form share one draw."""
    forms = defaultdict(list)
    for k, law in enumerate(laws):
        if law is not None:
            leaves, structure = jax.tree.flatten(law)
            is_table = any(map(np.ndim, leaves))
            forms[structure, is_table and id(law)].append(k)
    found = jnp.full(index.shape, NEVER)
    for members in forms.values():
        is_member = pick([k in members for k in range(len(laws))], index, False)
        found = jnp.where(is_member, _of_one_form(laws, members, index, stream), found)
    return compute_once(found)


def _of_one_form(laws: Sequence[Any], members: list[int], index: Array, stream: Stream) -> Array:
    if all(laws[k] is laws[members[0]] for k in members):
        return laws[members[0]].draw(stream)
    alike = [laws[k if k in members else members[0]] for k in range(len(laws))]
    own = jax.tree.map(lambda *numbers: pick(numbers, index, numbers[0]), *alike)

    def one(law: Any, replication: Array) -> Array:
        return law.draw(stream._replace(replication=replication[None]))[0]

    return jax.vmap(one)(own, stream.replication)
