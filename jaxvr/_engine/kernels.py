"""Compiling kernels: each once, whichever threads ask, and found by its content."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

# Wide vectors, no threading inside a tile, and barriers that last until after fusion.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
}
# These halve the time to compile, and leave most kernels as fast. Not every JAX has them.
# Without the emitters a scatter takes 30 times as long, and sums of many rows 3 times.
_EMITTERS = "xla_cpu_use_fusion_emitters"
_QUICK_TO_COMPILE: dict[str, Any] = {
    _EMITTERS: False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA compiles a tiny loop whole and cannot do so around a barrier, so this tile keeps its defaults.
NARROWEST = 8
_MOST_KEPT = 512  # compiled kernels


class Loaded:
    """A pytree whose arrays are on every device of a mesh, ready to be a kernel's first input."""

    def __init__(self, tree: PyTree, mesh: Mesh, many_rows: bool = False) -> None:
        self.many_rows = many_rows  # its kernels add to many rows at every step
        arrays, rest = eqx.partition(tree, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        distinct = {id(array): array for array in jax.tree.leaves(arrays)}
        distinct = jax.device_put(distinct, NamedSharding(mesh, PartitionSpec()))
        self.arrays = [distinct[id(array)] for array in jax.tree.leaves(arrays)]
        self.static, self.mesh = (jax.tree.structure(arrays), structure, tuple(leaves)), mesh

    def call(self, kernel: Callable, lanes: PyTree, *shared: Any) -> Any:
        """`kernel(tree, lanes, *shared)`. In its inputs and outputs, lanes are the last axis."""
        return self.compiled(kernel, lanes, *shared)(self.arrays, lanes, *shared)

    def compiled(self, kernel: Callable, lanes: PyTree, *shared: Any) -> Any:
        leaves, structure = jax.tree.flatten((self.arrays, lanes, *shared))
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with _LOOKUP:
            compilation = _compilation(
                kernel, self.mesh, self.static, structure, types, self.many_rows
            )
        return compilation.result()

    def compile_ahead(self, kernel: Callable, lanes: PyTree, *shared: Any) -> None:
        """Start on `compiled` in another thread. A fault shows when the kernel is called."""
        pool(os.getpid(), 1, "compile").submit(self.compiled, kernel, lanes, *shared)


def full_precision() -> contextlib.AbstractContextManager:
    """NVIDIA's cards would round a float32 matrix product's inputs to 11 bits (TF32)."""
    return jax.default_matmul_precision("highest")


@functools.cache
def pool(process_id: int, threads: int, name: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix=f"jaxvr-{name}")


class _Compilation:
    def __init__(
        self,
        kernel: Callable,
        mesh: Mesh,
        static: Any,
        structure: Any,
        types: tuple,
        many_rows: bool,
    ) -> None:
        self.kernel, self.mesh, self.static, self.many_rows = kernel, mesh, static, many_rows
        self.inputs = structure.unflatten([jax.ShapeDtypeStruct(*each) for each in types])
        self._lock, self._done = threading.Lock(), None

    def result(self) -> Any:
        with self._lock:
            if self._done is None:
                with jax.enable_x64(), full_precision():
                    self._done = self._compile()
        return self._done

    def _compile(self) -> Any:
        width = jax.tree.leaves(self.inputs[1])[0].shape[-1] // self.mesh.size
        device = np.ravel(self.mesh.devices)[0]
        tuned = device.platform == "cpu" and width > NARROWEST
        traced = self.jitted().trace(*self.inputs)
        if not tuned:
            return traced.lower().compile()
        with jax.default_device(device):
            options = CPU_OPTIONS | _quick_to_compile()
        if self.many_rows or _scatters(traced.jaxpr.jaxpr):
            options.pop(_EMITTERS, None)
        return traced.lower().compile(options)

    def jitted(self) -> Any:
        """The kernel as a function of arrays alone, with its lanes split among the devices."""
        mesh, static, (_, lanes, *shared) = self.mesh, self.static, self.inputs

        def call(arrays: list, lanes: PyTree, *shared: Any) -> Any:
            tree = eqx.combine(static[0].unflatten(arrays), static[1].unflatten(static[2]))
            return self.kernel(tree, lanes, *shared)

        call.__name__ = self.kernel.__name__
        specs = (PartitionSpec(), split_by_lanes(lanes), *[PartitionSpec()] * len(shared))
        whole: Callable = call
        if mesh.size > 1:
            outputs = split_by_lanes(jax.eval_shape(call, *self.inputs))
            whole = jax.shard_map(
                call, mesh=mesh, in_specs=specs, out_specs=outputs, check_vma=False
            )
        placed = jax.tree.map(functools.partial(NamedSharding, mesh), specs)
        return jax.jit(whole, in_shardings=placed)


_compilation, _LOOKUP = functools.lru_cache(_MOST_KEPT)(_Compilation), threading.Lock()


@functools.cache
def _quick_to_compile() -> dict[str, Any]:
    """Those options that this version of XLA knows."""
    known = {}
    for name, value in _QUICK_TO_COMPILE.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x).lower(0).compile({name: value})
            known[name] = value
    return known


def _scatters(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name.startswith("scatter")
        or any(map(_scatters, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def split_by_lanes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: PartitionSpec(*[None] * (a.ndim - 1), "lanes"), tree)
