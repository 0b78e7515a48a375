"""From a rich family to a plan: sample, fit, choose on held-out paths, and fold."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvr._engine.pilot import TIME_SHARE
from jaxvr._engine.plan import Plan
from jaxvr._engine.run import Run
from jaxvr._errors import ModelError
from jaxvr._linalg.regression import cancelling_weights
from jaxvr._methods import thinning
from jaxvr._methods.drift import least_chance
from jaxvr._methods.kept_fit import Fit, Fitter, pool_of_states
from jaxvr._methods.rich import Family, OneOf, RichFeatures
from jaxvr._models.base import cached, finite_rows

MOST_WEIGHTS = 8000
_MEASURED = 2**13  # states that set the features' scales
_CLEAR_GAIN = 1.1  # a blend is judged on the paths that it was fitted to
_GOOD_GAIN = 1000  # beyond it Galerkin's low degrees cannot win


class Choice(NamedTuple):
    fit: Fit
    trial: thinning.Trial


def family_of(features: RichFeatures, plan: Plan) -> Family:
    if (count := features.count(plan)) > MOST_WEIGHTS:
        raise ModelError(
            f"{type(features).__name__}({features.degree}) has {count:,} terms on this model, and "
            f"the limit is {MOST_WEIGHTS:,}. Lower the degree."
        )

    def measure() -> np.ndarray:
        rows = finite_rows(_pool(plan))
        far = [*rows.argmin(axis=1), *rows.argmax(axis=1)]
        return features.measure(
            plan, rows[:, np.r_[far, 0 : rows.shape[1] : rows.shape[1] // _MEASURED | 1]]
        )

    return features.family(
        plan, plan.job.remember(f"scales of {type(features).__name__}({features.degree})", measure)
    )


def _pool(plan: Plan) -> object:
    return cached(plan.pilot, "pool", lambda: pool_of_states(plan))


def _folded(plan: Plan, family: Family, weights: np.ndarray) -> Plan:
    whole = family.folded(weights)
    return plan.but(channels=tuple(c.adding(OneOf(whole, i)) for i, c in enumerate(plan.channels)))


def search(features: RichFeatures, plan: Plan) -> Choice | None:
    """The degree, fit and gap that are predicted to finish soonest, if any fit is usable."""
    family, job = family_of(features, plan), plan.job
    fitter = Fitter(plan, family, least_chance(plan))
    blank = _folded(plan, family, np.zeros((len(plan.channels), family.size)))
    # A new run starts to compile its reading kernel in another thread, here while the fit goes on.
    process = thinning.with_gap(blank, 1, np.zeros(len(plan.channels))).process
    Run(job, process, plan.pilot.run.count, job.new_phase("trial"))
    fitter.add(_pool(plan))
    best, gap = None, thinning.balanced_gap(blank)
    cost = functools.partial(thinning.seconds_needed, blank)
    tried: list[Choice] = []
    for fit in fitter.candidates():
        if best is not None and (
            job.expired(TIME_SHARE) or _is_enough(plan, best, fit, cost(best.trial))
        ):
            break
        found = thinning.trial(_folded(plan, family, fit.weights), gap, fit.means)
        tried += [Choice(fit, found)] * bool(np.isfinite(found.shares).all())
        best = min(tried, key=lambda each: cost(each.trial), default=None)
    if best is None:
        return None
    if best.trial.shares.max() > 1 / _GOOD_GAIN and not job.expired(TIME_SHARE):
        fit = _blended(tried)._replace(means=best.trial.means)
        found = thinning.trial(_folded(plan, family, fit.weights), gap, fit.means)
        if _CLEAR_GAIN * cost(found) < cost(best.trial):
            best = Choice(fit, found)
    return Choice(best.fit, thinning.best_gap(_folded(plan, family, best.fit.weights), best.trial))


def _blended(tried: list[Choice]) -> Fit:
    """For each reward, the mix of the fits that did best on the paths that all trials share.

    Least squares falls short of a reward with a step in it, such as a tail's indicator.
    """
    raw = tried[0].trial.residuals[0]
    controls = np.array([each.trial.residuals[1] - raw for each in tried])
    mix = [cancelling_weights(controls[:, i], own)[0] for i, own in enumerate(raw)]
    weights = np.einsum("rf,frw->rw", mix, [each.fit.weights for each in tried])
    return Fit(max(each.fit.degree for each in tried), "blend", weights, tried[0].fit.means)


def _is_enough(plan: Plan, best: Choice, next_fit: Fit, seconds: float) -> bool:
    if next_fit.kind != best.fit.kind and best.trial.shares.max() < 1 / _GOOD_GAIN:
        return True
    return plan.job.length is None and seconds < 0.2


def adopt(features: RichFeatures, plan: Plan, choice: Callable[[], Any]) -> Plan:
    """The plan with the control that `choice()` finds, or that a checkpoint holds."""
    job = plan.job

    def packed() -> np.ndarray:
        fit, trial = choice()
        return np.column_stack([trial.means, fit.weights])

    table = job.remember("rich weights", packed)
    gap, degree = job.remember("rich choices", lambda: [choice().trial.gap, choice().fit.degree])
    kind = str(job.remember("rich fit", lambda: choice().fit.kind))
    family = family_of(features, plan)
    job.choices.update(degree=int(degree), weights=family.sizes[int(degree)], fit=kind)
    plan = _folded(plan, family, table[:, 1:])
    if plan.in_cycles:
        return plan
    job.choices["gap"] = int(gap)
    return thinning.with_gap(plan, int(gap), table[:, 0])
