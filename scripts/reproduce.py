#!/usr/bin/env python3
"""Recomputes the papers' tables through the public interface, and prints each beside the paper's.

docs/papers.md says why some printed figures differ.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

import jaxvr as vr

Row = tuple[str, str, float]  # what it is, the printed figure, and ours
LOADS = (0.25, 0.5, 0.9, 0.95, 0.99)


def heidelberger(method: type, printed: str, **options: int) -> Iterator[Row]:
    for (load, k), figure in zip(itertools.product(LOADS, (1, 2, 3)), printed.split(), strict=True):
        found = vr.exact(*vr.zoo.mm1(load, 14), method=method(k, **options))
        yield f"load {load}, k = {k}", figure, 1 / found.variance_reduction


def heidelberger_1() -> Iterator[Row]:
    """Heidelberger, Table 1: the share of variance left by multiple estimates"""
    printed = (
        ".1168 .0292 .0073 .2341 .1121 .0524 .6050 .2659 .1148 .6880 .3425 .1607 .7404 .4056 .2047"
    )
    return heidelberger(vr.MultipleEstimates, printed)


def heidelberger_2() -> Iterator[Row]:
    """Heidelberger, Table 2: the share of variance left by Gauss-Seidel sweeps"""
    printed = (
        ".0099 .0015 .0002 .0720 .0408 .0207 .5939 .3881 .1834 .6789 .4794 .2414 .7321 .5446 .2963"
    )
    return heidelberger(vr.MatrixIteration, printed, return_state=0)


def andradottir_1_and_2() -> Iterator[Row]:
    """Andradóttir, Heyman and Ott, Tables 1 and 2: sample and asymptotic variances"""
    methods = {"naive": vr.Crude()} | {f"k = {k}": vr.Smoothing(k) for k in range(4)}
    for steps, digits, power in ((100, 1.184, 3), (100_000, 1.254, 6)):
        for i, (name, method) in enumerate(methods.items()):
            variance = vr.exact(*vr.zoo.two_state(), method=method).variance
            yield f"N = {steps}, {name}", f"{digits}e-{power + 2 * i}", variance / steps


def andradottir_3() -> Iterator[Row]:
    """Andradóttir, Heyman and Ott, Table 3: a reconstructed chain (printed: from 30 runs)"""
    problem = vr.zoo.credit_manager()
    yield "pi(0)", "2.963e-5", vr.exact(*problem).value
    methods = {"naive": vr.Crude()} | {f"k = {k}": vr.Smoothing(k) for k in (0, 3, 50, 100)}
    for (name, method), figure in zip(
        methods.items(), (7.03, 1.49, 1.44, 0.622, 0.608), strict=True
    ):
        yield (
            f"variance, {name}",
            f"{figure}e-11",
            vr.exact(*problem, method=method).variance / 300_000,
        )


def iglehart_lewis_1() -> Iterator[Row]:
    """Iglehart and Lewis, Table 1: the standard deviation left by control 2 (simulated)"""
    for load, cycles, printed in ((0.5, 2000, (".72", ".71")), (0.99, 500, (".73", ".81"))):
        for side, figure in zip(("top", "bottom"), printed, strict=True):
            method = vr.QueueControl(2, side)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", vr.EstimateWarning)  # the tails at 0.99 are long
                found = vr.estimate(
                    *vr.zoo.waiting_time(load), method=method, stop=vr.Cycles(cycles), fit="run"
                )
            yield f"load {load}, {side}", figure, found.variance_reduction**-0.5


def internal(problem: vr.zoo.Problem, guesses: tuple[float, float], printed: str) -> Iterator[Row]:
    figures = iter(printed.split())
    for guess, state, steps in itertools.product(guesses, range(5), (1, 2, 4)):
        found = vr.exact(*problem, method=vr.InternalControl(steps, guess, state))
        left, cell = (
            1 / found.variance_reduction,
            f"r0 = {guess}, state {problem.reward[state]:g}, n0 = {steps}",
        )
        yield f"{cell}: variance left", next(figures), left
        yield (
            f"{cell}: correlation",
            next(figures),
            -np.sign(found.coefficients[0]) * np.sqrt(1 - left),
        )


def iglehart_lewis_2() -> Iterator[Row]:
    """Iglehart and Lewis, Table 2: a random walk (the column headed n0 = 5 holds n0 = 4)"""
    printed = """.97 -.16 1.00 -.01 .91 .30 .82 .43 .73 .52 .57 .65 .62 .62 .51 .70 .40 .78 .94 .25
        .91 .31 .84 .40 .97 -.16 .98 -.16 .99 -.10 .97 -.16 .98 -.12 1.00 .03 .89 .34 .83 .42 .70
        .55 .57 .66 .46 .74 .35 .81 .89 .34 .83 .42 .70 .55 .97 -.16 .98 -.12 1.00 .03"""
    return internal(vr.zoo.random_walk(), (1.5, 2), printed)


def iglehart_lewis_3() -> Iterator[Row]:
    """Iglehart and Lewis, Table 3: an inventory"""
    printed = """.75 .51 .65 .59 .49 .72 .82 .43 .67 .57 .49 .72 .89 .33 .76 .49 .57 .66 .95 .21 .86
        .38 .69 .56 .95 .22 .81 .44 .42 .77 .75 .51 .75 .50 .78 .47 .88 .34 .80 .45 .73 .52 .93 .27
        .83 .41 .71 .54 .95 .23 .86 .37 .72 .53 .79 .46 .57 .66 .24 .87"""
    return internal(vr.zoo.small_inventory(), (8, 9), printed)


def _bayes_as_printed() -> tuple[np.ndarray, np.ndarray]:
    """The natural frequencies, and each state's `c` by his equation 11, which lacks a square."""
    chain, upper = vr.zoo.bayes()
    P, times, share = chain.matrix().toarray(), chain.holding, vr.stationary(chain)
    c, stays = np.zeros(chain.n), []
    for states, entry in ((np.flatnonzero(upper), 0), (np.flatnonzero(1 - upper), -1)):
        visits = np.linalg.inv(np.eye(len(states)) - P[np.ix_(states, states)])
        remaining = np.zeros(chain.n)
        remaining[states] = visits @ times[states]
        c[states] = visits[entry] * (times + P @ remaining**2 - (P @ remaining) ** 2)[states]
        stays.append(remaining[states][entry])
    c *= np.where(upper, stays[1], stays[0]) ** 2 / sum(stays) ** 4
    return share / times / (share / times).sum(), c


def bayes_printed() -> Iterator[Row]:
    """Bayes, Table I, by his own equation 11"""
    natural, c = _bayes_as_printed()
    best, weights = np.sqrt(c) / np.sqrt(c).sum(), np.cumprod(vr.zoo.BAYES_FACTORS)
    columns = {
        "natural frequency": (natural, """.1760 .2779 .1852 .1235 .0823 .0549 .0366 .0242 .0163
            .0108 .0072 .0048 .0032 .0021 .0014 .0010 .0006 .0004 .0003 .0001"""),
        "optimised frequency": (best, """.0013 .0046 .0076 .0109 .0147 .0191 .0244 .0306 .0381 .0472
            .0582 .0716 .0880 .1080 .1324 .1286 .0953 .0660 .0398 .0136"""),
        "their ratio": (best / natural * natural[0] / best[0], """1 2 5 12 24 46 88 165 308 572 1058
            1952 3598 6624 12185 17745 19719 20487 18540 15796"""),
    }  # fmt: skip
    for name, (ours, printed) in columns.items():
        for state, figure in enumerate(printed.split()):
            yield f"{name}, state {state + 1}", figure, ours[state]
    allocations = {
        "natural": natural,
        "column 3": best,
        "column 6": natural * weights / (natural @ weights),
    }
    for (name, m), figure in zip(allocations.items(), ("0.161", "0.0193", "0.020"), strict=True):
        yield f"standard deviation, {name}", figure, np.sqrt((c / m).sum())


def bayes_corrected() -> Iterator[Row]:
    """Bayes, Table I, with the correct variance"""
    (natural, c), problem = _bayes_as_printed(), vr.zoo.bayes()
    allocations = {
        "natural": ("natural", "0.161", "1"),
        "column 3": (np.sqrt(c), "0.0193", "about 60"),
        "column 6": (natural * np.cumprod(vr.zoo.BAYES_FACTORS), "0.020", "about 60"),
        "the true optimum": ("optimal", "-", "-"),
    }
    for name, (allocation, deviation, factor) in allocations.items():
        found = vr.exact(*problem, method=vr.StateSampling(allocation))
        yield f"standard deviation, {name}", deviation, np.sqrt(found.variance)
        yield f"variance reduction, {name}", factor, found.variance_reduction


TABLES = (
    heidelberger_1,
    heidelberger_2,
    andradottir_1_and_2,
    andradottir_3,
    iglehart_lewis_1,
    iglehart_lewis_2,
    iglehart_lewis_3,
    bayes_printed,
    bayes_corrected,
)

if __name__ == "__main__":
    for table in TABLES:
        print(f"\n{table.__doc__}\n{'':48}{'printed':>10}{'ours':>14}")
        for what, printed, ours in table():
            print(f"{what:48}{printed:>10}{ours:14.6g}")
