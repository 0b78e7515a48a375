"""Splitting on two queues in tandem: work against the capacity, beside the optimal allocation.

Work is the steps that give a half-width of 10%. The optimum is that of sampling each state of the
same chain as often as is best (StateSampling), which needs the whole matrix.
"""

import numpy as np
from common import print_header, print_machine, print_row

import jaxvr as vr


def second_queue(x: np.ndarray, args: dict) -> np.ndarray:
    return x[1]


def as_chain(capacity: int) -> tuple[vr.SemiMarkovChain, np.ndarray]:
    """The model's jump chain, with mean holding times as the simulation has."""
    side = capacity + 1
    one, two = np.divmod(np.arange(side**2), side)
    moves = np.array([side * (one < capacity), (two < capacity) - side + 0 * one, 0 * one - 1])
    rates = np.array([3.0 * (one < capacity), 2.0 * (one > 0), 6.0 * (two > 0)])
    source, total = np.tile(np.arange(side**2), 3), rates.sum(axis=0)
    target = source + (moves * (rates > 0)).ravel()
    return vr.SemiMarkovChain.from_edges(
        source, target, (rates / total).ravel(), side**2, 1 / total
    ), two == capacity


def main() -> None:
    print_machine()
    print_header(
        [
            "c",
            "true",
            "estimate",
            "seconds to 10%",
            "work",
            "optimal work",
            "ours / optimal",
            "crude work",
        ]
    )
    capacities, works = (5, 10, 15, 20, 25), []
    for capacity in capacities:
        found = vr.estimate(
            *vr.zoo.overflow(capacity), method=vr.Splitting(second_queue), stop=vr.Precision(0.1)
        )
        best, crude = (
            vr.exact(*as_chain(capacity), method=m) for m in (vr.StateSampling(), vr.Crude())
        )
        steps_per_variance = (1.96 / (0.1 * best.value)) ** 2
        works.append(found.stderr**2 * found.choices["kept_steps"] * steps_per_variance)
        optimal = best.variance * steps_per_variance
        print_row(
            capacity,
            best.value,
            found.value,
            found.seconds,
            works[-1],
            optimal,
            works[-1] / optimal,
            crude.variance * steps_per_variance,
        )
    print(
        f"\nWork grows as c to the power {np.polyfit(np.log(capacities), np.log(works), 1)[0]:.1f}."
    )


if __name__ == "__main__":
    main()
