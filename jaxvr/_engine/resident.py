"""Lanes that stay on an accelerator from block to block."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvr._engine.process import Lanes
from jaxvr._engine.team import Team, tile_of
from jaxvr._errors import ModelError
from jaxvr._models.base import Dynamics


@dataclasses.dataclass(frozen=True)
class Resident:
    """A run's `count` lanes and their flushed sums, in tiles. The host gets a copy on request."""

    team: Team
    tiles: list[tuple[Lanes, Array]]
    count: int

    @classmethod
    def of(cls, team: Team, lanes: Lanes, flushed: np.ndarray, width: int) -> Self:
        count = len(lanes.replication)
        tiles = [tile_of((lanes, flushed), first, width) for first in range(0, count, width)]
        return cls(team, team.placed(tiles), count)

    @functools.cached_property
    def on_host(self) -> tuple[Lanes, np.ndarray]:
        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts, axis=-1)[..., : self.count]

        return jax.tree.map(joined, *jax.device_get(self.tiles))

    def after(self, work: Callable[[Lanes], Lanes]) -> Self:
        return self._with([(work(lanes), flushed) for lanes, flushed in self.tiles])

    def flushed(self) -> Self:
        pairs = self.tiles
        return self._with([(a._replace(sums=jnp.zeros_like(b)), b + a.sums) for a, b in pairs])

    def _with(self, tiles: list) -> Self:
        return dataclasses.replace(self, tiles=self.team.placed(tiles))

    def is_sound(self, dynamics: Dynamics) -> bool:
        """Whether the run can go on. Only a few numbers come to the host."""
        for are_finite, extremes in jax.device_get([_summary(lanes) for lanes, _ in self.tiles]):
            try:
                dynamics.check(extremes)
            except ModelError:
                return False
            if not are_finite:
                return False
        return True


@jax.jit
def _summary(lanes: Lanes) -> tuple[Array, PyTree]:
    """Whether the sums are finite, and two states that hold each number's least and greatest."""

    def extremes(leaf: Array) -> Array:
        leaf = jnp.where(jnp.isinf(leaf), jnp.zeros_like(leaf), leaf)  # an idle clock
        return jnp.stack([leaf.min(axis=-1), leaf.max(axis=-1)], axis=-1)

    return jnp.isfinite(lanes.sums).all(), jax.tree.map(extremes, lanes.state)
