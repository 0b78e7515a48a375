"""`Auto` in steady state: the richest family that the run can repay, read at kept states."""

import functools
import math

from jaxvr._engine.pilot import SECONDS_PER_WORK
from jaxvr._engine.plan import Plan
from jaxvr._methods import rich_control, thinning
from jaxvr._methods.pairs import Pairs
from jaxvr._methods.poisson import PoissonControl
from jaxvr._methods.rich import RichFeatures
from jaxvr._methods.root_polynomial import RootPolynomial
from jaxvr._models.successors import Neighbours

_OVERHEAD_SECONDS = 1.2  # two more kernels to compile, and the trials
_EACH_REWARD = 0.03  # seconds that it adds to those
# A fit of n weights takes about (n / 1000)^3 times this, in its products of matrices.
_FITTING_SECONDS = {RootPolynomial: 1.6, Pairs: 0.5}
# About what the richer of two families gains, by which the crude time shrinks to the run's own.
_EXPECTED_GAIN = {RootPolynomial: 3000, Pairs: 30}
_ALWAYS_AFFORDABLE = 0.2  # seconds
_HIGHEST_DEGREE = 10
# Below degree 4 a root polynomial lacks even the quadratics, which Pairs has for far less.
_LEAST_USEFUL_DEGREE = 4


def crude_seconds(plan: Plan) -> float:
    """What the main run would take without a control, after the warm-up."""
    plan.pilot.settle()
    return max(plan.pilot.crude_steps().values()) * plan.dynamics.work() * SECONDS_PER_WORK


def is_worth_trying(plan: Plan) -> bool:
    return crude_seconds(plan) > 1.5 * (_OVERHEAD_SECONDS + _EACH_REWARD * (len(plan.channels) - 1))


def richest(plan: Plan) -> RichFeatures | None:
    """The largest family whose fit takes no longer than the run that it leaves."""
    job, seconds = plan.job, crude_seconds(plan)

    def is_affordable(features: RichFeatures) -> bool:
        kind, count = type(features), features.count(plan)
        budget = min(seconds / _EXPECTED_GAIN[kind], job.time_limit / 8)
        if job.length is not None:
            budget = job.length * job.lanes() * plan.dynamics.work() * SECONDS_PER_WORK / 2
        fitting = _FITTING_SECONDS[kind] * (count / 1000) ** 3
        return count <= rich_control.MOST_WEIGHTS and fitting <= max(budget, _ALWAYS_AFFORDABLE)

    roots = [
        RootPolynomial(degree) for degree in range(_HIGHEST_DEGREE, _LEAST_USEFUL_DEGREE - 1, -1)
    ]
    has_events = isinstance(plan.model.successors(), Neighbours)
    pairs = [Pairs(degree) for degree in range(4, 0, -1)] if has_events else []
    return next(filter(is_affordable, [*roots, *pairs]), None)


def prepare(plan: Plan, to_beat: float = math.inf) -> Plan | None:
    """The plan with a rich control, unless that would take longer than Crude or `to_beat`."""
    job = plan.job

    def family() -> list[int]:
        features = richest(plan)
        return [0, 0] if features is None else [isinstance(features, Pairs), features.degree]

    is_pairs, degree = job.remember("family", family)
    if not degree:
        return None
    features = (Pairs if is_pairs else RootPolynomial)(int(degree))
    choice = functools.cache(lambda: rich_control.search(features, plan))

    def why() -> str:
        found = choice()
        limit = min(crude_seconds(plan), to_beat)
        if found is None or not thinning.seconds_needed(plan, found.trial) < limit:
            return ""
        dearer = found.trial.seconds / (plan.dynamics.work() * SECONDS_PER_WORK)
        return (
            f"On held-out paths it divided the variance by "
            f"{1 / max(found.trial.shares.max(), 1e-12):.3g}, at about {dearer:.2g} times the cost "
            "of a crude step."
        )

    if not (reason := str(job.remember("why rich", why))):
        return None
    job.method, job.choices["why"] = PoissonControl(features), reason
    return rich_control.adopt(features, plan, choice)
