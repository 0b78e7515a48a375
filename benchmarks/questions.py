"""What an answer of many numbers costs beside one number, and what controls do for a tail.

Each run has a fresh process, so its time holds compilation, pilots and checks.
"""

import multiprocessing
import statistics
import sys
import time
from typing import Any

import jax.numpy as jnp
import known_laws as known
import numpy as np
from common import print_header, print_machine, print_row
from scipy import stats

import jaxvr as vr

TURNS = 3
LENGTHS = (2_000, 50_000)  # steps of each of 2,048 replications
METHODS = {"Crude": vr.Crude(), "Auto": vr.Auto()}


def _pairs() -> dict[str, tuple[Any, ...]]:
    """For each case the model, and the reward and analysis for one number and for many."""
    line, total = vr.zoo.tandem()
    outbreak, infected = known.outbreak(2.0)
    at_the_end = vr.FiniteHorizon(time=10, statistic="final")
    all_along = vr.FiniteHorizon(times=np.linspace(0.2, 10, 50))

    def twenty(x: Any, args: Any) -> Any:
        return jnp.concatenate([x, x == 0, x > 2, x > 5])

    return {
        "tandem, 60 bins": (line, (total, None), (vr.Histogram(total, range(61)), None)),
        "tandem, 20 numbers": (line, (total, None), (twenty, None)),
        "epidemic, 50 times": (outbreak, (infected, at_the_end), (infected, all_along)),
    }


def _cold_seconds(case: str, is_many: bool, method: str, steps: int) -> float:
    model, *asked = _pairs()[case]
    reward, analysis = asked[is_many]
    started = time.perf_counter()
    vr.estimate(model, reward, analysis=analysis, method=METHODS[method], stop=vr.Steps(steps))
    return time.perf_counter() - started


def costs(methods: list[str]) -> None:
    print_header(["case", "method", "steps", "one number, s", "all, s", "ratio"])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in _pairs():
            for method in methods:
                for steps in LENGTHS:
                    runs = [(case, is_many, method, steps) for is_many in (False, True) * TURNS]
                    times = pool.starmap(_cold_seconds, runs, 1)
                    one, many = statistics.median(times[::2]), statistics.median(times[1::2])
                    print_row(case, method, steps, one, many, many / one)


def tails() -> None:
    model, _ = vr.zoo.tandem()
    print_header(["chance in the tandem of", "estimate", "true", "variance /"])
    for name, reward, truth in [
        ("10 or more at the first station", lambda x, args: x[0] >= 10, 0.8**10),
        ("15 or more at the last", lambda x, args: x[-1] >= 15, 0.8**15),
        ("30 or more in all", lambda x, args: x.sum() >= 30, stats.nbinom.sf(29, 5, 0.2)),
        ("40 or more in all", lambda x, args: x.sum() >= 40, stats.nbinom.sf(39, 5, 0.2)),
    ]:
        found = vr.estimate(model, reward, stop=vr.Steps(30_000))
        print_row(name, f"{found.value:.5f}", f"{truth:.5f}", found.variance_reduction)


if __name__ == "__main__":
    print_machine()
    costs(sys.argv[1:] or list(METHODS))
    tails()
