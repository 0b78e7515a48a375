"""Reasons to doubt an interval that the arithmetic alone would accept."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import PyTree

from jaxvr._engine.plan import Channel, Doubt, Plan, Reading
from jaxvr._engine.process import Process
from jaxvr._engine.run import Run
from jaxvr._errors import ModelError
from jaxvr._linalg.regression import norm
from jaxvr._linalg.solver import QUICK_WORK, solver
from jaxvr._linalg.variance import increments, long_run_ratio
from jaxvr._models import structure
from jaxvr._models.base import Meter, Move, cached
from jaxvr._models.finite import FiniteChain
from jaxvr._models.tables import EdgeTable, Table

RARE_ADVICE = (
    "Run longer; for a rare event use Splitting, with an importance function that grows as the "
    "event nears."
)
TOO_FEW_UNITS = "There are too few independent units for an interval. Use more replications."
_RARE_CAUSE = f"too few events were seen, or the tails are heavy. {RARE_ADVICE}"
_CONTROL_CAUSE = (
    "the control fits badly in states that are seldom visited. Run longer, stop by Precision, or "
    "use a simpler control."
)


class Evidence(NamedTuple):
    """What lies behind a reading."""

    residual: np.ndarray
    raw_residual: np.ndarray
    denominator: np.ndarray
    steps: int


def skewness(residual: np.ndarray) -> float:
    """The size of the skewness of the residuals' sum. It is 1 when one unit holds everything."""
    size = norm(residual)
    return float(abs(((residual / size) ** 3).sum())) if size else 0.0


def tail_index(residual: np.ndarray) -> float:
    """Hill's estimate of the power of the tail. Below 2 the variance is infinite."""
    top = np.sort(np.abs(residual - np.median(residual)))[-max(len(residual) // 32, 32) - 1 :]
    if len(residual) < 256 or top[0] <= 1e-6 * top[-1]:
        return math.inf
    return 1 / max(float(np.log(top[1:] / top[0]).mean()), 1e-9)


def examine_shape(reading: Reading, residual: np.ndarray, cause: str = _RARE_CAUSE) -> Reading:
    """Doubt a reading whose units are too few or too skewed for the central limit theorem."""
    if reading.stderr == math.inf:
        return reading.doubting(Doubt(TOO_FEW_UNITS, curable=False))
    skew, by_chance = skewness(residual), 2 / math.sqrt(len(residual))
    if skew > max(0.25, by_chance):
        return reading.doubting(Doubt(f"A few replications hold most of the variance: {cause}"))
    return dataclasses.replace(reading, shaky=skew > max(0.12, by_chance))


def examine(plan: Plan, channel: Channel, reading: Reading, evidence: Evidence) -> Reading:
    """`reading` with every doubt that its data, or the model, raise."""
    if not reading.flat:
        control_to_blame = skewness(evidence.raw_residual) < 0.5 * skewness(evidence.residual)
        cause = _CONTROL_CAUSE if control_to_blame else _RARE_CAUSE
        reading = examine_shape(reading, evidence.residual, cause)
    doubts = list(_doubts(plan, channel, reading, evidence))
    return reading.doubting(*doubts)


def _doubts(plan: Plan, channel: Channel, reading: Reading, evidence: Evidence) -> Iterator[Doubt]:
    model = plan.model
    bottom = evidence.denominator
    if channel.on_bottom and not bottom.std() < 0.1 * bottom.mean() * math.sqrt(len(bottom)):
        yield Doubt(
            "The controlled denominator is too uncertain for its ratio to have a normal error. "
            'Use side="top", or run longer.'
        )
    raw_varies = norm(evidence.raw_residual) > 1e3 * norm(evidence.residual)
    finite = isinstance(model, FiniteChain)
    # A control can be exact. With no bounds to show it, a reward that did vary is the evidence.
    if reading.flat and not (raw_varies and skewness(evidence.raw_residual) < 0.25 and not finite):
        if not (finite and plan.steady and _is_certain(model, channel, reading)):
            yield Doubt(
                "The reward did not vary, so its error is unknown: too few events were seen, if "
                f"any can happen. {RARE_ADVICE}"
            )
    elif not finite and not plan.wrapped and tail_index(evidence.raw_residual) < 2:
        yield Doubt(
            "The reward has heavy tails, and its variance may be infinite. The interval is then "
            "too narrow. Run longer, or measure a bounded reward."
        )
    elif isinstance(model, FiniteChain) and plan.steady:
        yield from _audit(model, channel, reading, evidence.steps)


class _Deviation(Meter):
    """Counts the steps on which a folded reward is not `ratio` times the duration."""

    raw: Meter
    folded: Meter
    ratio: np.ndarray

    def read(self, move: Move, memory: PyTree) -> Array:
        level = move.over_time(jnp.asarray(self.ratio))
        size = abs(self.raw.read(move, ())) + abs(level)
        return abs(self.folded.read(move, self.folded.blank()) - level) > 1e-4 * size


def may_vary_elsewhere(plan: Plan, channel: Channel, ratio: float) -> bool:
    """Whether a control that looks exact may fail in states that the run has not visited."""
    if isinstance(plan.model, FiniteChain) or channel.folded is channel.raw and not channel.columns:
        return False
    explorer = plan.dynamics.exploring()
    if explorer is None or channel.columns:
        return True

    def explore() -> bool:
        process = Process(explorer, (_Deviation(channel.raw, channel.folded, np.array(ratio)),))
        run = Run(plan.job, process, 128, plan.job.new_phase("explore"))
        try:
            run.advance_to(2048)
        except ModelError:
            return True
        return bool(run.sums()[1].any())

    return cached(channel, "varies elsewhere", explore)


def bounds_are_better(plan: Plan, reading: Reading, bounded: Reading) -> bool:
    """Whether to report the bounds: they are tighter, or they show the interval to be false."""
    apart = abs(reading.value - bounded.value) > reading.half_width + bounded.half_width
    tight = bounded.half_width <= (100 if reading.flat else 1) * reading.half_width
    enough = plan.job.tolerance is not None and bounded.half_width <= plan.job.tolerance(
        bounded.value
    )
    return enough or (tight and reading.stderr < math.inf) or (apart and not reading.doubts)


def _truth(chain: FiniteChain, channel: Channel) -> tuple[float, float | None] | None:
    """The answer, and the folded reward's deviation per step, if the chain is quickly solved."""

    def solve() -> tuple[float, float | None] | None:
        found = solver(chain).direct(QUICK_WORK)
        if found is None:
            return None
        ratio = long_run_ratio(chain, chain.meter(channel.reward)[0], found[1])
        if channel.columns or channel.shift or not isinstance(channel.folded, Table | EdgeTable):
            return ratio + channel.centre, None
        try:
            return ratio + channel.centre, float(norm(increments(chain, channel.folded, ratio)[0]))
        except ModelError:
            return ratio + channel.centre, None

    return cached(channel, "truth", solve)


def _is_certain(chain: Any, channel: Channel, reading: Reading) -> bool:
    truth = _truth(chain, channel)
    return truth is not None and abs(truth[0] - reading.value) <= reading.half_width


def _audit(chain: FiniteChain, channel: Channel, reading: Reading, steps: int) -> Iterator[Doubt]:
    """What the matrix says about states that the paths have not visited."""
    unseen = Doubt(
        "States that matter were visited too seldom, so the interval is too narrow. Use Auto, "
        "which solves the chain, or run longer."
    )
    truth = _truth(chain, channel)
    if truth is not None:
        value, deviation = truth
        # Runs shorter than the chain's memory rightly vary less than the asymptotic figure.
        understated = deviation is not None and deviation / math.sqrt(steps) > 3 * reading.stderr
        if understated or abs(value - reading.value) > 3 * reading.half_width + 3 * reading.stderr:
            yield unseen
        return
    limits = cached(channel, "range", lambda: chain.bounds(channel.folded))
    # States never seen in n steps may still take up about 3 / n of them.
    if (
        limits is not None
        and 3 * (limits[1] - limits[0]) / steps > reading.half_width
        or _hangs_on_rare_links(chain, 30 / steps)
    ):
        yield unseen


def _hangs_on_rare_links(chain: FiniteChain, rare: float) -> bool:
    """Whether some states that trap the chain are joined only by transitions below `rare`."""
    matrix = chain.matrix()
    if cached(chain, "least probability", matrix.data.min) >= rare:
        return False
    return len(structure.closed_classes(sp.csr_array(matrix.multiply(matrix >= rare)))[1]) > 1
