"""`Auto` on a finite chain: solve first, and simulate only what is left."""

import dataclasses
import math

import numpy as np

from jaxvr._engine.plan import Channel, Plan
from jaxvr._linalg.elimination import Elimination
from jaxvr._linalg.solver import solver
from jaxvr._methods import auto_rich
from jaxvr._methods.drift import TableDrift
from jaxvr._methods.splitting import Splitting
from jaxvr._models.base import Meter
from jaxvr._models.finite import FiniteChain
from jaxvr._models.tables import EPSILON, Table

_TIME_SHARE = 0.5
_WORK_PER_SECOND = 1e7  # of elimination
_ALWAYS_AFFORDABLE = 2.0  # seconds
_ROUNDS_BEFORE_ELIMINATION = 6
_STEPS_PER_ENTRY = 20  # simulated in the time that a round of iterations spends on one transition


def prepare(plan: Plan, chain: FiniteChain) -> Plan:
    improved = plan.each(lambda channel: _solved(plan, chain, channel))
    if plan.tallies and plan.solve and (found := plan.solve(solver(chain).fair_work)) is not None:
        improved = _with_solved_tallies(improved, found)
    plan.job.choices["why"] = (
        "Poisson's equation was solved numerically, and its solution is the control."
    )
    is_one_mean = len(plan.channels) == 1 and not plan.tallies
    if plan.fit == "pilot" and is_one_mean and _hides_in_rounding(improved, chain):
        plan.job.method = Splitting()
        plan.job.choices["why"] = "The reward is rare, and the solver left it open."
        return Splitting().prepare(plan)
    return improved


def solved_horizon(plan: Plan) -> Plan | None:
    """The plan with bounds from linear algebra, where that takes no longer than simulation."""
    job = plan.job

    def solve() -> np.ndarray:
        assert plan.solve is not None
        found = plan.solve(_ALWAYS_AFFORDABLE * _WORK_PER_SECOND)
        if found is None and job.tolerance is not None:
            seconds = min(_TIME_SHARE * job.time_limit, 600)
            if plan.pilot.share_that_saw_rewards() >= 0.02:
                seconds = min(seconds, auto_rich.crude_seconds(plan))
            found = plan.solve(seconds * _WORK_PER_SECOND)
        return np.zeros(0) if found is None else found

    # A checkpoint that has no such finding goes on as it began.
    found = job.remember("solved horizon", lambda: np.zeros(0) if job.resumes else solve())
    if not found.size:
        return None
    job.method, job.choices["why"] = None, "The horizon was solved by linear algebra."
    low, high = (found[0] - found[1]).tolist(), (found[0] + found[1]).tolist()
    plan = plan.each(lambda c: dataclasses.replace(c, bounds=(low[c.place], high[c.place])))
    return _with_solved_tallies(plan, found)


def _with_solved_tallies(plan: Plan, found: np.ndarray) -> Plan:
    tallies = (dataclasses.replace(t, solved=found[:, t.places]) for t in plan.tallies)
    return plan.but(tallies=tuple(tallies))


def _solved(plan: Plan, chain: FiniteChain, channel: Channel) -> Channel:
    base = chain.expected(channel.raw)
    found = plan.job.remember(
        f"solution for {channel.name}", lambda: _solve(plan, chain, channel, base)
    )
    low, high = found[-2:] + channel.centre
    channel = dataclasses.replace(channel, base=base, bounds=(float(low), float(high)))
    return channel.adding(TableDrift(chain, found[:-2]))


def _solve(plan: Plan, chain: FiniteChain, channel: Channel, base: Table) -> np.ndarray:
    """`g`, followed by the two bounds."""
    job, solving = plan.job, solver(chain)
    if direct := solving.direct(solving.fair_work if job.tolerance is None else solving.first_work):
        return _eliminated(chain, base, *direct)

    def bounds(left: Meter) -> tuple[float, float]:
        return chain.bounds(left) or (-math.inf, math.inf)

    def enough(low: float, high: float) -> bool:
        # A little more than was asked costs little, and keeps the midpoint close to the truth.
        return (
            job.tolerance is not None
            and high - low <= job.tolerance((low + high) / 2 + channel.centre) / 10
        )

    best = g = np.zeros(chain.n)
    left: Meter = base
    limits = bounds(left)
    rounds = math.inf
    if job.length is not None:
        rounds = max(4, job.length * job.lanes() / (_STEPS_PER_ENTRY * len(chain.probability)))
    share = (
        _TIME_SHARE * ([c.name for c in plan.channels].index(channel.name) + 1) / len(plan.channels)
    )
    for done, part in enumerate(solving.corrections(base.values, chain.durations), 1):
        g, left = g + part, left.plus(chain.drift(part))
        if np.ptp(found := bounds(left)) < np.ptp(limits):
            best, limits = g, found
        job.poll()
        if enough(*limits) or done >= rounds:
            return np.append(best, limits)
        if job.expired(share) or (
            done == _ROUNDS_BEFORE_ELIMINATION and solving.direct(solving.fair_work)
        ):
            break
    if job.tolerance is not None and np.ptp(limits) > 2 * job.tolerance(
        np.mean(limits) + channel.centre
    ):
        spare = min(share * job.time_limit - job.seconds, 600)
        if direct := solving.direct(max(spare * _WORK_PER_SECOND / 2, solving.fair_work)):
            return _eliminated(chain, base, *direct)
    return np.append(best, limits)


def _eliminated(
    chain: FiniteChain, base: Table, elimination: Elimination, law: np.ndarray
) -> np.ndarray:
    """Elimination never subtracts, so its answer is bounded by rounding, however small it is."""
    time = law @ chain.durations
    ratio = law @ base.values / time
    error = (law @ (np.abs(base.values) * 16 * (chain.n + 16) * EPSILON + base.error)) / time
    g = elimination.sum_until_anchor(base.values - ratio * chain.durations)
    return np.append(np.where(np.isfinite(g), g, 0), [ratio - error, ratio + error])


def _hides_in_rounding(plan: Plan, chain: FiniteChain) -> bool:
    """Whether the bounds leave the answer open, and paths hardly ever meet the reward."""
    (channel,), tolerance = plan.channels, plan.job.tolerance
    assert channel.bounds is not None
    low, high = channel.bounds
    if tolerance is None or high - low <= 2 * tolerance((low + high) / 2) or low * high > 0:
        return False
    return bool(
        plan.job.remember("is rare", lambda: (plan.pilot.late_sums()[0][1] != 0).mean() < 0.01)
    )
