"""Asymptotic variances on a finite chain.

A column with stationary mean zero sums, but for a bounded term, to a martingale whose increment
on the edge (i, j) is `z(i, j) + g(j) - g(i)`, with `g` the solution of Poisson's equation.
Weighted by the root of each edge's flow, those increments are vectors whose inner products are the
asymptotic covariances per step.
"""

from collections.abc import Sequence

import numpy as np

from jaxvr._errors import ModelError
from jaxvr._linalg.solver import solver
from jaxvr._models.base import Meter
from jaxvr._models.finite import FiniteChain, SemiMarkovChain
from jaxvr._models.tables import AgedTable, EdgeTable, Table

_MOST_AGED_EDGES = 5e7


def long_run_ratio(chain: FiniteChain, meter: Meter, law: np.ndarray) -> float:
    """`E y / E d` under the jump chain's `law`."""
    return float(law @ chain.expected(meter).values / (law @ chain.durations))


def increments(chain: FiniteChain, meter: Meter, ratio: float = 0.0) -> np.ndarray:
    """For each column of `meter` less `ratio` times the duration, its vector of increments."""
    source, target = chain.graph.source, chain.graph.target
    law, rows = solver(chain).law(), []
    weight = np.sqrt(law[source] * chain.probability) / (law @ chain.durations)
    for mean in np.atleast_2d(chain.expected(meter).values):
        g = solver(chain).poisson(mean - ratio * chain.durations)
        # Centred by row, which also removes the rounding that a large g leaves in the residual.
        change = g[target] - g[source] + (meter.values if isinstance(meter, EdgeTable) else 0)
        change -= chain.graph.row_sums(chain.probability * change)[source]
        rows.append(weight * change)
    return np.array(rows)


def with_ages(chain: FiniteChain, meters: Sequence[Meter]) -> tuple[FiniteChain, list[Meter]]:
    """The chain and meters, on (age, state) pairs if any meter needs the age of the cycle."""
    aged = [meter for meter in meters if isinstance(meter, AgedTable)]
    if not aged:
        return chain, list(meters)
    ages, n, graph = max(len(meter.values) for meter in aged), chain.n, chain.graph
    if ages * len(graph.target) > _MOST_AGED_EDGES:
        raise ModelError(
            f"Steps times transitions must be below {_MOST_AGED_EDGES:.0e} for an exact variance."
        )
    age = np.arange(ages)[:, None]
    older = np.where(graph.target == aged[0].origin, 0, np.minimum(age + 1, ages - 1))
    lifted = SemiMarkovChain.from_edges(
        (age * n + graph.source).ravel(),
        (older * n + graph.target).ravel(),
        np.tile(chain.probability, ages),
        ages * n,
        np.tile(chain.durations, ages),
    )

    def lift(meter: Meter) -> Meter:
        if isinstance(meter, AgedTable):
            return Table(meter.values[np.minimum(age[:, 0], len(meter.values) - 1)].ravel())
        if isinstance(meter, EdgeTable):
            pairs = (lifted.graph.source % n, lifted.graph.target % n)
            return EdgeTable(graph.matrix(meter.values)[pairs])
        return Table(np.tile(chain.expected(meter).values, ages))

    return lifted, [lift(meter) for meter in meters]
