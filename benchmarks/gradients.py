"""Gradients of a tandem line: jaxvr beside the crude likelihood ratio and finite differences.

Differences are central, 2% to each side, with common random numbers and the same control. Times
leave out compilation, pilots and warm-up, and are scaled to a standard error of 1% of the gradient.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from common import print_header, print_machine, print_row

import jaxvr as vr

SIZE, STEP = {"stop": vr.Steps(8192), "replications": 1024}, 0.02


def by_gradient(
    build: Callable, theta: np.ndarray, **options: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    found = vr.gradient(build, theta, **SIZE, baseline=False, **options)
    return found.value, found.stderr, found.run_seconds


def by_differences(
    build: Callable, theta: np.ndarray, method: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    steps = STEP * np.diag(theta)
    points = vr.sweep(build, [*(theta + steps), *(theta - steps)], **SIZE, method=method)
    changes = [points.difference(i, i + len(theta)) for i in range(len(theta))]
    value, stderr = (
        np.array([getattr(c, name) for c in changes]) / (2 * STEP * theta)
        for name in ("value", "stderr")
    )
    return value, stderr, sum(point.run_seconds for point in points.estimates)


def main() -> None:
    print_machine()
    print_header(
        ["parameters", "estimator", "first component", "true", "seconds to 1%", "over jaxvr's"]
    )
    problems = {
        "1 (arrivals; 2 stations, load 0.8)": (
            lambda t: vr.zoo.tandem(2, t[0]),
            np.array([0.8]),
            50.0,
            4,
        ),
        "20 (services; 20 stations, load 0.5)": (
            functools.partial(vr.zoo.tandem, 20, 0.5),
            np.ones(20),
            -2.0,
            2,
        ),
    }
    for name, (build, theta, truth, degree) in problems.items():
        control = vr.PoissonControl(vr.Polynomial(degree))
        found = {
            "jaxvr": by_gradient(build, theta, method=control),
            "crude likelihood ratio": by_gradient(build, theta, method=vr.Crude()),
            "differences, with the control": by_differences(build, theta, control),
            "differences, crude": by_differences(build, theta, vr.Crude()),
        }
        times = {
            k: taken * np.mean(stderr**2) / (0.01 * truth) ** 2
            for k, (_, stderr, taken) in found.items()
        }
        for estimator, (value, _, _) in found.items():
            print_row(
                name,
                estimator,
                value[0],
                truth,
                times[estimator],
                times[estimator] / times["jaxvr"],
            )


if __name__ == "__main__":
    main()
