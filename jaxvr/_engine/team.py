"""The cores, devices and hosts that share a job's replications."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxvr._engine.kernels import NARROWEST, pool
from jaxvr._errors import ModelError, whole

_WIDEST_TILE = 2**20
_COPIES_IN_FLIGHT = 16  # of a tile's arrays, as inputs, outputs and temporaries

WIDE_STEP = 400  # numbers computed in a step, from which narrow tiles fill the cache


class LostProcess(RuntimeError):
    """Another process of a distributed job has gone."""


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(wanted: Any) -> tuple[Any, ...]:
    """Local devices from None (all), a count, a name such as "gpu" or "gpu:1", or a list."""
    if isinstance(wanted, Sequence) and not isinstance(wanted, str) and wanted:
        return tuple(dict.fromkeys(device for each in wanted for device in find_devices(each)))
    if isinstance(wanted, jax.Device):
        return (wanted,)
    present = jax.local_devices()
    if wanted is None:
        return tuple(present)
    found: Sequence[Any] = ()
    if isinstance(wanted, str) and not wanted.isdecimal():
        platform, _, index = wanted.lower().partition(":")
        try:
            found = jax.local_devices(backend=platform)
            found = [found[int(index)]] if index else found
        except (RuntimeError, ValueError, IndexError):
            found = ()
    else:
        count = whole("devices", int(wanted) if isinstance(wanted, str) else wanted, 1)
        found = present[:count] if count <= len(present) else ()
    if not found:
        names = ", ".join(f"{device.platform}:{i}" for i, device in enumerate(present))
        raise ModelError(
            f"The device request {wanted!r} cannot be met: this process has {names}. "
            "For an NVIDIA GPU, install jaxvr[cuda]."
        )
    return tuple(found)


class Team:
    """Runs kernels over tiles of this host's lanes, and exchanges sums with other hosts."""

    def __init__(self, devices: Any = None) -> None:
        self.devices = find_devices(devices)
        self.on_cpu = self.devices[0].platform == "cpu"
        self.rank, self.hosts = jax.process_index(), jax.process_count()
        self.mesh = Mesh(np.array(self.devices), ("lanes",))

    def describe(self) -> str:
        hosts = f" on each of {self.hosts} hosts" if self.hosts > 1 else ""
        return f"{len(self.devices)} x {self.devices[0].device_kind}{hosts}"

    def share(self, count: int) -> slice:
        """This host's part of `count` lanes."""
        return slice(count * self.rank // self.hosts, count * (self.rank + 1) // self.hosts)

    def gather(self, local: np.ndarray, count: int) -> np.ndarray:
        """Every host's share of an array with `count` lanes, joined."""
        if self.hosts == 1:
            return local
        if 0 in local.shape[:-1]:
            return np.empty((*local.shape[:-1], count), local.dtype)
        sizes = np.diff(count * np.arange(self.hosts + 1) // self.hosts)
        padding = [(0, 0)] * (local.ndim - 1) + [(0, sizes.max() - local.shape[-1])]
        try:
            parts = np.asarray(multihost_utils.process_allgather(np.pad(local, padding)))
        except (RuntimeError, ValueError) as error:
            raise LostProcess(f"Another process of this job was lost: {error}") from None
        return np.concatenate([p[..., :n] for p, n in zip(parts, sizes, strict=True)], axis=-1)

    def from_each(self, *numbers: Any) -> np.ndarray:
        """The same few numbers from every host: (numbers, hosts)."""
        return self.gather(np.array(numbers, float)[:, None], self.hosts)

    def tile_width(self, lanes: PyTree, work: int) -> int:
        """Lanes in one call: what fits in cache on a CPU, and in free memory elsewhere."""
        count = -(-jax.tree.leaves(lanes)[0].shape[-1] // len(self.devices))
        lane_bytes = sum(leaf[..., :1].nbytes for leaf in jax.tree.leaves(lanes))
        if self.on_cpu:
            # Each step has a fixed cost, so tiles are as wide as the cache allows.
            most = 1024 if lane_bytes < 200 else 512 if lane_bytes < 1000 else 128
            most = 64 if work >= WIDE_STEP else most
            each = -(-count // self._threads()) if count >= 128 else count
            width = min(max(1 << (each - 1).bit_length(), NARROWEST), most)
        else:
            memory = self.devices[0].memory_stats() or {}
            free = memory.get("bytes_limit", 2**30) - memory.get("bytes_in_use", 0)
            fits = max(free // (_COPIES_IN_FLIGHT * lane_bytes), 1)
            width = min(1 << (count - 1).bit_length(), 1 << fits.bit_length() - 1, _WIDEST_TILE)
        return width * len(self.devices)

    def lanes_to_fill(self) -> int:
        """How many lanes keep this host's devices busy."""
        return 1024 * cores() if self.on_cpu else 2**16 * len(self.devices)

    def _threads(self) -> int:
        return max(cores() // len(self.devices), 1) if self.on_cpu else 1

    def map(self, work: Callable[[PyTree], PyTree], lanes: PyTree, width: int) -> PyTree:
        """`work` on each tile of `lanes`, joined. A short last tile is filled up with repeats."""
        count = jax.tree.leaves(lanes)[0].shape[-1]

        def run(first: int) -> PyTree:
            size = min(width, count - first)
            index = slice(first, first + size) if size == width else np.arange(width) % size + first
            with jax.enable_x64():
                done = work(select(lanes, index))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :size], done)

        firsts, threads = range(0, count, width), self._threads()
        if len(firsts) == 1 or threads == 1:
            tiles = list(map(run, firsts))
        else:
            tiles = list(pool(os.getpid(), threads, "tiles").map(run, firsts))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *tiles)


def select(tree: PyTree, index: Any) -> PyTree:
    """Some lanes of every array."""
    return jax.tree.map(lambda leaf: leaf[..., index], tree)
