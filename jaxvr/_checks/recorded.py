"""Checks that only recorded output needs, since no model stands behind it."""

import math
from collections.abc import Iterator

import numpy as np

from jaxvr._checks.correlation import correlation_time
from jaxvr._checks.evidence import Evidence
from jaxvr._engine.plan import Doubt, Reading

_FEWEST_OBSERVATIONS = 20
# A random walk, which never settles, shows 2 to 5 correlation times however long it is.
_FEWEST_MEMORIES = 8


def too_few_observations(reading: Reading, evidence: Evidence) -> Iterator[Doubt]:
    if evidence.series and (count := sum(map(len, evidence.series))) < _FEWEST_OBSERVATIONS:
        yield Doubt(f"Only {count} observations are too few to trust.")


def too_short_to_forget(reading: Reading, evidence: Evidence) -> Iterator[Doubt]:
    if not evidence.series or reading.flat:
        return
    length = int(np.median(list(map(len, evidence.series))))
    centred = np.array([run[:length] for run in evidence.series if len(run) >= length])
    centred -= reading.value
    memory = correlation_time(centred / (np.abs(centred).max() or 1))
    if length < _FEWEST_MEMORIES * (memory - 1) and memory > 2:
        yield Doubt(
            f"The output stays correlated for {memory:.3g} observations or more, and a run keeps "
            f"only {length:,}. That is too short to show that it has forgotten its start, or that "
            "it has a steady state. Record longer runs."
        )


def runs_are_not_independent(reading: Reading, evidence: Evidence) -> Iterator[Doubt]:
    if not evidence.series or len(evidence.series) < 16 or reading.flat:
        return
    means = np.array([run.mean() for run in evidence.series])
    means = (means - means.mean()) / (np.ptp(means) or 1)
    if abs(means[1:] @ means[:-1]) > 3.5 * (means @ means) / math.sqrt(len(means)):
        yield Doubt(
            f"Each of the {len(means):,} runs resembles the next, so they are not independent. If "
            "each run is a column of the array, transpose it; if these are pieces of one run, "
            "join them."
        )
