"""What a user would otherwise write or use. Each returns its mean, to be checked."""

import ctypes
import functools
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

# Numba would take the coverage benchmark beside this file for the package of that name.
sys.modules.setdefault("coverage", None)
import numba  # noqa: E402

THREADS = 2
C_TILE = 256
numba.set_num_threads(min(THREADS, numba.config.NUMBA_NUM_THREADS))


@numba.njit(parallel=True)
def numba_chain(targets: np.ndarray, running: np.ndarray, reward: np.ndarray, steps: int) -> float:
    total = 0.0
    for _thread in numba.prange(THREADS):
        state, own = 0, 0.0
        for _ in range(steps):
            own += reward[state]
            level, k = np.random.random(), 0
            while k < running.shape[1] - 1 and level > running[state, k]:
                k += 1
            state = targets[state, k]
        total += own
    return total / (THREADS * steps)


@numba.njit(parallel=True)
def numba_lindley(load: float, steps: int) -> float:
    total = 0.0
    for _thread in numba.prange(THREADS):
        wait, own = 0.0, 0.0
        for _ in range(steps):
            own += wait
            wait = max(wait + np.random.exponential(1.0) - np.random.exponential(1 / load), 0.0)
        total += own
    return total / (THREADS * steps)


@numba.njit(parallel=True)
def numba_tandem(stations: int, load: float, batches: int, steps: int) -> np.ndarray:
    """Mean customers in each batch of each thread. Like jaxvr it uses mean holding times."""
    means = np.zeros((THREADS, batches))
    for thread in numba.prange(THREADS):
        x, customers = np.zeros(stations, np.int64), 0
        for batch in range(batches):
            area, time = 0.0, 0.0
            for _ in range(steps):
                total = load
                for i in range(stations):
                    total += x[i] > 0
                area += customers / total
                time += 1 / total
                level = np.random.random() * total - load
                if level < 0:
                    x[0] += 1
                    customers += 1
                    continue
                for i in range(stations):
                    level -= x[i] > 0
                    if level < 0:
                        x[i] -= 1
                        if i + 1 < stations:
                            x[i + 1] += 1
                        else:
                            customers -= 1
                        break
            means[thread, batch] = area / time
    return means


@numba.njit(parallel=True)
def numba_uniformised_tandem(stations: int, load: float, batches: int, steps: int) -> np.ndarray:
    """The same by uniformisation: a step may do nothing, but needs no sum of the rates."""
    means = np.zeros((THREADS, batches))
    for thread in numba.prange(THREADS):
        x, customers = np.zeros(stations + 1, np.int64), 0  # the last counts departures
        for batch in range(batches):
            area = 0
            for _ in range(steps):
                station = int(np.random.random() * (stations + load))
                if station == stations:
                    x[0] += 1
                    customers += 1
                elif x[station]:
                    x[station] -= 1
                    x[station + 1] += 1
                    customers -= station == stations - 1
                area += customers
            means[thread, batch] = area / steps
    return means


@functools.cache
def _c_library() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("alias_loop.c"), f"{folder}/loop.so"
        flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, str(source), "-o", built], check=True)
        library = ctypes.CDLL(built)
    library.run_tile.restype = ctypes.c_double
    return library


def alias_slots(targets: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Walker's tables for the C loop: in each row, the fullest slot tops up the emptiest."""
    rows, width = np.arange(len(targets)), targets.shape[1]
    mass, alias, done = chances * width, targets.copy(), np.zeros(targets.shape, bool)
    for _ in range(width - 1):
        light = np.where(done, np.inf, mass).argmin(axis=1)
        done[rows, light] = True
        heavy = np.where(done, -np.inf, mass).argmax(axis=1)
        alias[rows, light] = targets[rows, heavy]
        mass[rows, heavy] -= 1 - mass[rows, light]
    threshold = np.minimum(mass * 2**30, 2**30 - 1).astype(np.uint64)
    return threshold << 34 | alias.astype(np.uint64) << 17 | targets.astype(np.uint64)


def c_chain(slots: np.ndarray, reward: np.ndarray, tiles: int, steps: int) -> float:
    run = _c_library().run_tile
    tables = [ctypes.c_void_p(array.ctypes.data) for array in (slots, reward)]
    with ThreadPoolExecutor(THREADS) as pool:
        sums = pool.map(
            lambda tile: run(*tables, slots.shape[1], tile * C_TILE, steps), range(tiles)
        )
    return sum(sums) / (tiles * C_TILE * steps)
