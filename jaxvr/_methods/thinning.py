"""Reading a control only at kept states, and choosing the gap between them on held-out paths."""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._engine.pilot import SECONDS_PER_WORK, TIME_SHARE
from jaxvr._engine.plan import Plan
from jaxvr._engine.process import Process
from jaxvr._engine.run import Run
from jaxvr._linalg.regression import about_ratio, norm

# Primes, and none that is a common period. A shared factor would add variance, but never bias.
_GAPS = (1, 3, 11, 19, 31, 61, 127, 251, 509)
_KEPT_IN_A_TRIAL = 2**16
# A run of fixed length cannot make up for the variance that a gap adds.
_TOLERABLE_LOSS, _FEWEST_KEPT = 1.2, 32
# The skewness at which a run may stop, less a margin: it meets longer tails than a trial does.
_TOLERABLE_SKEW = 0.1


class Trial(NamedTuple):
    """How a plan fared on held-out paths."""

    gap: int
    shares: np.ndarray  # of each reward's crude variance that is left
    means: np.ndarray
    until_normal: float  # the steps after which the errors would look normal
    seconds: float  # for a step


def can_thin(plan: Plan) -> bool:
    controlled = [c for c in plan.channels if c.folded is not c.raw]
    suits = plan.steady and not (plan.in_cycles or plan.wrapped or plan.model.has_matrix)
    return (
        suits and bool(controlled) and all(c.folded.of_state and not c.columns for c in controlled)
    )


def with_gap(plan: Plan, gap: int, means: np.ndarray) -> Plan:
    """The plan that reads its controlled rewards at every `gap`-th state."""
    if not gap:
        return plan
    pairs = zip(plan.channels, means, strict=True)
    thinned = tuple((c.folded, mean) for c, mean in pairs if c.folded is not c.raw)
    return plan.but(gap=gap, thinned=thinned, regenerates=False)


def thinned(plan: Plan) -> Plan:
    """The plan with the best gap for its folded controls, if kept states suffice for them."""
    if not can_thin(plan) or plan.fit != "pilot":
        return plan

    def choose() -> np.ndarray:
        rough = np.array([plan.pilot.mean(channel.raw) for channel in plan.channels])
        best = best_gap(plan, trial(plan, balanced_gap(plan), rough))
        return np.array([best.gap, *best.means])

    gap, *means = np.atleast_1d(plan.job.remember("gap", choose))
    if gap:  # a checkpoint of format 1 has none
        plan.job.choices["gap"] = int(gap)
    return with_gap(plan, int(gap), np.array(means))


def _works(plan: Plan) -> tuple[int, int]:
    """What a step computes, and what a kept state does."""
    step = plan.dynamics.work() + sum(channel.raw.work() for channel in plan.channels)
    return step, step // 2 + sum(c.folded.work() for c in plan.channels if c.folded is not c.raw)


def balanced_gap(plan: Plan) -> int:
    """The gap at which kept states cost about twice as much as the steps between them."""
    step, kept = _works(plan)
    most = min(
        kept / step / 2, (plan.job.length or math.inf) / _FEWEST_KEPT, plan.pilot.warmup / 32
    )
    return max(
        gap for gap in _GAPS if gap <= max(most, 1) and (gap == 1 or plan.pilot.period % gap)
    )


def trial(plan: Plan, gap: int, means: np.ndarray) -> Trial:
    """A short run from the pilot's states. All trials take the same paths."""
    job, pilot = plan.job, plan.pilot
    process: Process = with_gap(plan, gap, means).process
    run = Run(job, process, pilot.run.count, job.new_phase("trial"), pilot.states(), forgiving=True)
    length = max(_KEPT_IN_A_TRIAL // run.count, 16) * balanced_gap(plan)
    run.advance_to(max(length, 128, pilot.window_length() // 8), 1.5 * TIME_SHARE)
    sums, (step, kept) = run.sums(), _works(plan)
    seconds = (step + kept / gap) * SECONDS_PER_WORK
    if not np.isfinite(sums).all():
        return Trial(gap, np.full(len(means), np.inf), means, np.inf, seconds)
    raw, left = (
        np.array([sums[process.rows(getattr(channel, name)).start] for channel in plan.channels])
        for name in ("raw", "folded")
    )
    found, crude = left.sum(axis=1) / sums[0].sum(), norm(about_ratio(raw, sums[0]))
    residual = about_ratio(left, sums[0])
    size = norm(residual)
    # What a poor `means` adds will be gone once the trial's own are used.
    shares = np.where(crude > 0, size / np.where(crude > 0, crude, 1), 1) ** 2
    skew = (np.abs(residual / (size[:, None] + 1e-300)) ** 3).sum(axis=1) * (shares > 1e-12)
    until_normal = run.count * run.clock * (skew.max() / _TOLERABLE_SKEW) ** 2
    return Trial(gap, shares, found, float(until_normal), seconds)


def seconds_needed(plan: Plan, found: Trial) -> float:
    """For the main run. Under a fixed length it ranks variances, and rules out long tails."""
    needed = max(np.array(list(plan.pilot.crude_steps().values())) * found.shares)
    if plan.job.length is None:
        return float(max(needed, found.until_normal) * found.seconds)
    shortage = found.until_normal / (plan.job.length * plan.job.lanes())
    return float(needed * max(shortage, 1) ** 2 * found.seconds)


def best_gap(plan: Plan, first: Trial) -> Trial:
    """From a first trial, the gap that is predicted to finish soonest."""
    best, place = first, _GAPS.index(first.gap)
    if plan.job.length is not None:
        # Shorten it while that clearly saves variance, up to ten times the cost of a crude step.
        step, kept = _works(plan)
        for gap in (gap for gap in _GAPS[:place][::-1] if kept / gap < 10 * step):
            other = trial(plan, gap, best.means)
            if (best.shares < _TOLERABLE_LOSS * other.shares).all():
                break
            best = other
        return best
    for gaps in (_GAPS[place + 1 :], _GAPS[:place][::-1]):
        for gap in gaps:
            # A trial must cost far less than the run that it may shorten.
            if seconds_needed(plan, best) < 0.5 or plan.job.expired(TIME_SHARE):
                break
            other = trial(plan, gap, best.means)
            if not seconds_needed(plan, other) < seconds_needed(plan, best):
                break
            best = other
        if best is not first:
            break
    return best
