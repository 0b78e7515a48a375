"""What the benchmarks share: timing, tables and random chains."""

import platform
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxvr as vr


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_rates(contenders: dict[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """Each contender's best steps a second. They take turns, so all see the same machine."""
    rates = dict.fromkeys(contenders, 0.0)
    for turn in range(rounds + 1):
        for name, work in contenders.items():
            started = time.perf_counter()
            rate = work() / (time.perf_counter() - started)
            rates[name] = max(rates[name], rate) if turn else 0.0  # the first turn compiles
    return rates


def random_chain(states: int, successors: int) -> tuple[vr.MarkovChain, np.ndarray, np.ndarray]:
    """An irreducible chain, with each state's distinct targets and their probabilities."""
    random = np.random.default_rng(0)
    gaps = random.integers(1, states // successors + 1, (states, successors))
    gaps[:, 0] = 1
    targets = (np.arange(states)[:, None] + gaps.cumsum(axis=1)) % states
    chances = random.dirichlet(np.full(successors, 2.0), states)
    sources = np.repeat(np.arange(states), successors)
    return (
        vr.MarkovChain.from_edges(sources, targets.ravel(), chances.ravel(), states),
        targets,
        chances,
    )


def random_jackson(stations: int) -> dict[str, np.ndarray]:
    """`vr.zoo.jackson`'s arguments: three random successors each, and loads from 0.5 to 0.9."""
    random, routing = np.random.default_rng(0), np.zeros((stations, stations))
    for station in range(stations):
        others = np.delete(np.arange(stations), station)
        successors = random.choice(others, 3, replace=False)
        routing[station, successors] = 0.8 * random.dirichlet(np.ones(3))
    arrivals = random.uniform(0.1, 0.3, stations)
    flow = np.linalg.solve(np.eye(stations) - routing.T, arrivals)
    service = flow / random.uniform(0.5, 0.9, stations)
    return {"arrivals": arrivals, "service": service, "routing": routing}


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    print(
        f"{named[1] if named else platform.processor()}; JAX {jax.__version__} on "
        f"{jax.default_backend()}\n"
    )


def print_row(*cells: Any) -> None:
    def shown(cell: Any) -> str:
        return (
            (f"{cell:,.0f}" if 1000 <= abs(cell) < 1e7 else f"{cell:.3g}")
            if isinstance(cell, float)
            else str(cell)
        )

    print("| " + " | ".join(map(shown, cells)) + " |", flush=True)


def print_header(names: Sequence[str]) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
