"""The cores, devices and hosts that share a job's replications."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxvr._engine.process import Lanes, Process
from jaxvr._errors import ModelError, whole
from jaxvr._models.tables import interleaved

# Wide vectors, no threading inside a tile, and barriers that last until after fusion. XLA compiles
# a tiny loop whole and cannot do so around a barrier, so the narrowest tile keeps its defaults.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
}
NARROWEST = 8
_WIDEST_TILE = 2**20
_COPIES_IN_FLIGHT = 16  # of a tile's arrays, as inputs, outputs and temporaries

Kernel = Callable[[Process, Lanes, Any, Any], Lanes]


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

    def tile_width(self, lanes: Lanes) -> int:
        """Lanes in one call: what fits in cache on a CPU, and in free memory elsewhere."""
        count = -(-len(lanes.replication) // len(self.devices))
        lane_bytes = sum(leaf[..., :1].nbytes for leaf in jax.tree.leaves(lanes))
        if self.on_cpu:
            # Each step has a fixed cost, so tiles are as wide as the cache allows.
            most = 1024 if lane_bytes < 200 else 512 if lane_bytes < 1000 else 128
            each = -(-count // self._threads()) if count > 128 else count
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

    def load(self, process: Process) -> tuple[Any, Any]:
        """The arrays of `process` on every device, and the rest of it as a hashable value."""
        packed = Process(process.dynamics, interleaved(process.meters), process.home)
        arrays, rest = eqx.partition(packed, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        distinct = {id(array): array for array in jax.tree.leaves(arrays)}
        distinct = jax.device_put(distinct, NamedSharding(self.mesh, PartitionSpec()))
        placed = [distinct[id(array)] for array in jax.tree.leaves(arrays)]
        return placed, (jax.tree.structure(arrays), structure, tuple(leaves))

    def map(self, kernel: Kernel, loaded: Any, lanes: Lanes, width: int, *shared: Any) -> Lanes:
        """Apply `kernel` to each tile of `lanes`."""
        count = len(lanes.replication)
        if count == 0:
            return lanes
        compiled = _compiled(kernel, self.mesh, self.on_cpu and width > NARROWEST * self.mesh.size)
        result = jax.tree.map(np.empty_like, lanes)

        def run(first: int) -> None:
            last = min(first + width, count)
            whole_tile = last - first == width
            index = slice(first, last) if whole_tile else np.arange(width) % (last - first) + first
            with jax.enable_x64():
                tile = compiled(loaded[1], loaded[0], select(lanes, index), *shared)
            for into, leaf in zip(jax.tree.leaves(result), jax.tree.leaves(tile), strict=True):
                into[..., first:last] = np.asarray(leaf)[..., : last - first]

        firsts, threads = range(0, count, width), self._threads()
        if len(firsts) == 1 or threads == 1:
            for first in firsts:
                run(first)
            return result
        signature = (kernel, self.mesh, loaded[1], width, tuple(a.shape for a in loaded[0]))
        if hash(signature) not in _WARM:
            # One thread alone meets a new kernel, so that it is traced and compiled once.
            run(0)
            _WARM.add(hash(signature))
            firsts = firsts[1:]
        list(_pool(os.getpid(), threads).map(run, firsts))
        return result


_WARM: set[int] = set()


def select(tree: PyTree, index: Any) -> PyTree:
    """Some lanes of every array."""
    return jax.tree.map(lambda leaf: leaf[..., index], tree)


@functools.cache
def _pool(process_id: int, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxvr")


@functools.cache
def _compiled(kernel: Kernel, mesh: Mesh, tuned: bool) -> Any:
    def call(static: Any, arrays: list, lanes: Lanes, *shared: Any) -> Lanes:
        def on_one_device(arrays: list, lanes: Lanes, *shared: Any) -> Lanes:
            process = eqx.combine(static[0].unflatten(arrays), static[1].unflatten(static[2]))
            return kernel(process, lanes, *shared)

        if mesh.size == 1:
            return on_one_device(arrays, lanes, *shared)
        split = jax.tree.map(lambda a: PartitionSpec(*[None] * (a.ndim - 1), "lanes"), lanes)
        specs = (PartitionSpec(), split, *[PartitionSpec()] * len(shared))
        sharded = jax.shard_map(
            on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return sharded(arrays, lanes, *shared)

    call.__name__ = kernel.__name__
    return jax.jit(call, static_argnums=0, compiler_options=CPU_OPTIONS if tuned else None)
