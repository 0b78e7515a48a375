"""Time and memory against steps, replications, cores and the size of the chain.

Each row runs in a fresh process, so that its peak memory is its own.
"""

import json
import os
import resource
import subprocess
import sys
from typing import Any

import numpy as np
from common import best_rates, print_header, print_machine, print_row, random_chain, seconds

import jaxvr as vr


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def run(steps: int, replications: int) -> list[float]:
    chain, reward = random_chain(1000, 8)[0], np.arange(1000.0) % 7
    options: dict[str, Any] = {
        "method": vr.Crude(),
        "analysis": vr.Replications(64),
        "replications": replications,
    }
    rate = best_rates(
        {"": lambda: vr.estimate(chain, reward, stop=vr.Steps(steps), **options).steps},
        2 if replications > 10**5 else 5,
    )[""]
    return [(steps + 64) * replications / rate, rate / 1e6, peak_megabytes()]


def build(states: int, longest_row: int) -> list[float]:
    random = np.random.default_rng(0)
    source = np.r_[
        np.repeat(np.arange(states, dtype=np.int32), 10), np.zeros(longest_row, np.int32)
    ]
    target = np.r_[
        random.integers(states, size=10 * states, dtype=np.int32),
        np.arange(longest_row, dtype=np.int32),
    ]
    target[: 10 * states : 10] = (np.arange(states) + 1) % states
    value = random.random(len(source))
    value /= np.bincount(source, value)[source]

    def first_steps() -> None:
        chain = vr.MarkovChain.from_edges(source, target, value, states)
        vr.estimate(chain, np.arange(states) % 7, method=vr.Crude(), stop=vr.Steps(100))

    return [seconds(first_steps), peak_megabytes()]


def fresh(name: str, *arguments: int, cores: int | None = None) -> list[float]:
    everywhere = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(everywhere)[:cores])  # the child inherits it
    command = [sys.executable, __file__, name, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=True)
    os.sched_setaffinity(0, everywhere)
    return json.loads(done.stdout)


def main() -> None:
    print_machine()
    print_header(["steps", "replications", "seconds", "million steps a second", "peak MB"])
    for steps, replications in [(2**k, 2048) for k in (15, 17, 19)] + [
        (2048, r) for r in (10**4, 10**5, 10**6)
    ]:
        print_row(f"{steps:,}", f"{replications:,}", *fresh("run", steps, replications))
    turns = [[fresh("run", 2**17, 2048, cores=n)[1] for n in (1, 2)] for _ in range(3)]
    one, two = np.max(turns, axis=0)
    print(
        f"\nOne core: {one:.0f} million steps a second. Two: {two:.0f}, or {two / one:.2f} times "
        "as many."
    )
    print_header(
        ["a million states, 10 million transitions", "seconds to a first estimate", "peak MB"]
    )
    for name, longest in (("10 in each row", 0), ("one row of 100,000", 100_000)):
        print_row(name, *fresh("build", 10**6, longest))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({"run": run, "build": build}[sys.argv[1]](*map(int, sys.argv[2:]))))
    else:
        main()
