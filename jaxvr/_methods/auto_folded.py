"""`Auto` where controls must see every step: one pilot ranks folded controls of every degree.

Costs come from counting operations, with constants measured on one 2-core CPU. Only their ratios
matter much, and a count, unlike a clock, lets the seed fix the result.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxvr._engine.pilot import SECONDS_PER_WORK
from jaxvr._engine.plan import Plan
from jaxvr._linalg.regression import about_ratio, fit_ratio, held_out_residuals, norm
from jaxvr._methods.base import Control, Crude
from jaxvr._methods.fading import POWERS, Fading, RewardsAhead
from jaxvr._methods.features import Polynomial
from jaxvr._methods.fitting import fold, pilot_sums
from jaxvr._methods.noise_control import NoiseControl, noise_terms
from jaxvr._methods.poisson import PoissonControl
from jaxvr._models.base import Model, cached
from jaxvr._models.event import EventModel
from jaxvr._models.step import StepModel

_NANOSECOND = 1e-9
_COMPILE_SECONDS = 1.0
_MOST_CONTROLS = 260  # each is a row of sums in the pilot's kernel
_WINDOWS = 2
# A run of fixed length must be this many times longer than what brings the skewness down to that.
_TOLERABLE_SKEW, _MARGIN = 0.2, 12


class Candidate(NamedTuple):
    """A control, its number of weights, and the seconds that a step costs with it."""

    method: Control
    weights: int
    folded_cost: float
    pilot_cost: float


def candidates(plan: Plan) -> tuple[float, list[Candidate]]:
    """The cost of a crude step, and controls of which each contains those before it."""
    crude, found = _steady_candidates(plan.model)
    lacks_a_constant = isinstance(plan.model, EventModel) and plan.model.leaps is None
    if not plan.is_timed or plan.model.surprises():
        return crude, found
    if plan.model.has_matrix:
        found = [Candidate(RewardsAhead(), 5, 2 * crude, 2 * crude)]
    episode = plan.dynamics.work() * SECONDS_PER_WORK
    if plan.steady:
        # A surprise needs its features at every neighbour, and their constant too.
        return episode, [
            Candidate(method, weights + lacks_a_constant, episode + pilot / 2, episode + pilot)
            for method, weights, _, pilot in found
        ]

    def fading(method: Control, weights: int, folded: float, pilot: float) -> Candidate:
        costs = (episode + POWERS * cost for cost in (max(folded, pilot / 2), pilot))
        # Under a horizon an event model's features keep their constant.
        weights += lacks_a_constant
        return Candidate(Fading(method), POWERS * weights, *costs)

    return episode, [fading(*each) for each in found if POWERS * each.weights <= _MOST_CONTROLS]


def _steady_candidates(model: Model) -> tuple[float, list[Candidate]]:
    found = []
    if isinstance(model, EventModel):
        events, size = len(model.known_jumps()), len(model.start)
        crude = 2 + 0.43 * (events + size)
        for degree in range(1, 5):
            terms = events * math.comb(size + degree - 1, size)
            method: Control = PoissonControl(Polynomial(degree))
            # In closed form the constant is left out.
            weights = math.comb(size + degree, size) - (model.leaps is None)
            found.append((method, weights, 2 + 0.09 * terms, 0.5 * terms))
    elif isinstance(model, StepModel) and (powers := len(noise_terms(model, 2))):
        size = sum(leaf.size for leaf in jax.tree.leaves(model.start))
        crude = 2 + 0.5 * size + 3 * len(noise_terms(model, 1))
        for degree in range(4):
            terms = powers * math.comb(size + degree, size)
            found.append((NoiseControl(Polynomial(degree)), terms, 1 + 0.15 * terms, 0.5 * terms))
    elif (surprises := model.surprises()) is not None:
        crude = surprises.work * SECONDS_PER_WORK / _NANOSECOND
        for degree in range(4):
            terms = surprises.count * math.comb(surprises.dimensions + degree, degree)
            found.append((NoiseControl(Polynomial(degree)), terms, 2 + 0.15 * terms, 0.5 * terms))
    else:
        crude = 10
    return crude * _NANOSECOND, [
        Candidate(method, weights, (crude + folded) * _NANOSECOND, (crude + pilot) * _NANOSECOND)
        for method, weights, folded, pilot in found
        if weights <= _MOST_CONTROLS
    ]


def predicted_seconds(plan: Plan) -> float:
    """Of the main run with the best of these controls; infinite if none pays."""
    return _verdict(plan).seconds


def _verdict(plan: Plan) -> "_Verdict":
    return cached(plan, "folded controls", lambda: _search(plan, *candidates(plan)))


def prepare(plan: Plan) -> Plan:
    job, options, search = plan.job, candidates(plan)[1], functools.partial(_verdict, plan)
    job.choices["why"] = str(job.remember("why", lambda: search().why))
    choice = int(job.remember("choice", lambda: search().choice))
    job.method = Crude() if choice < 0 else options[choice].method
    if choice < 0:
        return plan
    plan = options[choice].method.attached(plan)
    if plan.fit != "pilot":
        return plan
    return plan.each(
        lambda c: fold(c, job.remember(f"weights of {c.name}", lambda: search().weights[c.name]))
    )


@dataclasses.dataclass
class _Verdict:
    why: str
    choice: int = -1
    seconds: float = math.inf
    weights: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


def _search(plan: Plan, crude_cost: float, options: list[Candidate]) -> _Verdict:
    if not options:
        return _Verdict("The model is too wide for a control that sees every step.")
    needed = dict(
        zip((c.name for c in plan.channels), plan.pilot.crude_steps().values(), strict=True)
    )
    crude_seconds = max(needed.values()) * crude_cost
    pilot_steps = _WINDOWS * plan.pilot.lanes * plan.pilot.window_length()
    budget = min(
        0.1 * crude_seconds, 0.2 * plan.job.time_limit, 2.0 if plan.job.length else math.inf
    )
    affordable = [
        o for o in options if o.pilot_cost * pilot_steps * len(needed) <= budget
    ] or options[:1]
    affordable = options[: max(len(affordable), 2)]
    if crude_seconds < 2 * (_COMPILE_SECONDS + affordable[-1].pilot_cost * pilot_steps):
        return _Verdict(
            f"After its warm-up, Crude needs about {crude_seconds:.2g} s more, which is too little "
            "for a control to repay."
        )

    data = pilot_sums(affordable[-1].method.attached(plan))
    sizes = [0, *(option.weights for option in affordable)]
    steps, until_normal = np.zeros((2, len(sizes)))
    for name, (y, d, controls) in data.items():
        residuals = held_out_residuals(about_ratio(controls, d), about_ratio(y, d), sizes)
        lengths = norm(residuals)
        shares = (lengths / lengths[0]) ** 2 if lengths[0] else np.ones(len(sizes))
        steps = np.maximum(steps, needed[name] * shares)
        # High powers have long tails, and an interval is not trusted until those have averaged out.
        skew = (np.abs(residuals / (lengths[:, None] + 1e-300)) ** 3).sum(axis=1) * (shares > 1e-12)
        until_normal = np.maximum(
            until_normal, len(d) * plan.pilot.window_length() * (skew / _TOLERABLE_SKEW) ** 2
        )
    variance = steps / steps[0] if steps[0] else steps
    if plan.job.length is None:
        steps = np.maximum(steps, until_normal)
    else:
        # A run of fixed length cannot wait for that, and meets longer tails than its pilot did.
        limit = max(plan.job.length * plan.job.lanes() / _MARGIN, 4 * until_normal[0])
        steps = np.where(until_normal > limit, np.inf, steps)
    extra = [0, *(len(needed) * (option.folded_cost - crude_cost) for option in affordable)]
    seconds = (steps + plan.pilot.lanes * plan.pilot.warmup / 4) * (crude_cost + np.array(extra))
    # A richer control must win clearly: it compiles afresh, and its residuals have longer tails.
    best = int(np.argmin(seconds * 1.1 ** np.arange(len(sizes)) + 0.5 * (np.array(sizes) > 0)))
    if best == 0:
        return _Verdict(
            "No polynomial control removed enough variance in the pilot to repay its cost."
        )
    weights = {name: fit_ratio(y, d, c[: sizes[best]])[0] for name, (y, d, c) in data.items()}
    why = (
        f"In the pilot it divided the variance by {1 / max(variance[best], 1e-12):.3g}, "
        f"at about {1 + extra[best] / crude_cost:.2g} times the cost of a crude step."
    )
    return _Verdict(why, best - 1, float(seconds[best]), weights)
