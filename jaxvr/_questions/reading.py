"""Every question's readings: from a run, from bounds, or from whichever is better."""

import dataclasses
import math

import numpy as np

from jaxvr._checks.audit import bounds_are_better, disagreeing
from jaxvr._engine.plan import Plan, Reading, Sample, component_key
from jaxvr._linalg.solver import QUICK_WORK
from jaxvr._models.base import cached
from jaxvr._questions.base import Asked, Averages
from jaxvr._questions.channels import NO_CYCLE, from_bounds
from jaxvr._questions.means import Bounded
from jaxvr._questions.sampled import Sampled


def read_plan(plan: Plan, sample: Sample) -> dict[str, Reading]:
    """A reading for each number that was asked for, with every doubt about it."""
    doubts, plan.job.choices["kept_steps"] = sample.doubts, sample.steps
    if plan.inspect is not None:
        doubts += plan.inspect(lambda meter: sample.totals[plan.process.rows(meter)])
    readings = (plan.reader or _read_questions)(plan, sample)
    return {name: r if r.is_certain else r.doubting(*doubts) for name, r in readings.items()}


def keyed(name: str, shape: tuple[int, ...], readings: list[Reading]) -> dict[str, Reading]:
    if not shape:
        return {name: readings[0]}
    return {component_key(name, i): reading for i, reading in enumerate(readings)}


def _read_questions(plan: Plan, sample: Sample) -> dict[str, Reading]:
    means, found = Sampled(plan, sample) if sample.units[0].any() else None, dict[str, Reading]()
    for name, asked in plan.questions.items():
        readings = [NO_CYCLE] * asked.size if means is None else asked.readings(means)
        if means and plan.solve and not isinstance(asked, Averages):
            readings = _beside_the_matrix(plan, name, readings, sample)
        found |= keyed(name, asked.shape, readings)
    return found


def _beside_the_matrix(
    plan: Plan, name: str, readings: list[Reading], sample: Sample
) -> list[Reading]:
    """With the bounds where those are better, and a doubt where a quick solution disagrees."""
    if not plan.model.has_matrix:
        return readings
    if plan.steady and sample.examined:
        truths = cached(plan, f"truth of {name}", lambda: _solved(plan, plan.questions[name]))
        readings = disagreeing(plan, readings, truths, sample.steps)
    if (bounded := _bounded(plan, name)) is None:
        return readings
    return [
        dataclasses.replace(certain, totals=reading.totals)
        if bounds_are_better(plan, reading, certain)
        else reading
        for reading, certain in zip(readings, bounded, strict=True)
    ]


def _solved(plan: Plan, asked: Asked) -> list[Reading] | None:
    if plan.solve is None or (found := plan.solve(QUICK_WORK)) is None:
        return None
    return asked.readings(Bounded(found[0], found[1], plan.job.confidence))


def _bounded(plan: Plan, name: str) -> list[Reading] | None:
    """What the bounds alone say of one question."""

    def read() -> list[Reading] | None:
        values, errors = np.zeros((2, len(plan.pilot.rows)))
        own = {channel.place: from_bounds(plan, channel) for channel in plan.channels}
        if isinstance(asked := plan.questions[name], Averages):
            found = [own[place] for place in asked.places.flat]
            return [reading for reading in found if reading] if all(found) else None
        for place, reading in own.items():
            if reading is None:
                return None
            values[place], errors[place] = reading.value, reading.half_width
        for tally in plan.tallies:
            if tally.solved is None:
                return None
            values[tally.places], errors[tally.places] = tally.solved
        return asked.readings(Bounded(values, errors, plan.job.confidence))

    return cached(plan, f"bounds of {name}", read)


def settled_by_bounds(plan: Plan) -> dict[str, Reading] | None:
    """The readings, if the bounds already meet the precision for all of them."""
    tolerance, settled = plan.job.tolerance, dict[str, Reading]()
    if tolerance is None or plan.reader or plan.for_gradient:
        return None

    def is_settled(reading: Reading) -> bool:
        if reading.doubts:
            return not all(doubt.curable for doubt in reading.doubts)
        return reading.half_width <= tolerance(reading.reference)

    for name, asked in plan.questions.items():
        readings = _bounded(plan, name)
        if readings is None or not all(map(is_settled, readings)):
            return None
        settled |= keyed(name, asked.shape, readings)
    return settled


def steps_needed(plan: Plan, sums: np.ndarray, steps: int) -> dict[int, float]:
    """From a pilot's sums, the crude steps that each question would take.

    They are given for the places of its means. A plain reward speaks for itself, and is left out.
    """
    tolerance, needed = plan.job.tolerance, dict[int, float]()
    others = {n: a for n, a in plan.questions.items() if not isinstance(a, Averages)}
    if tolerance is None or not others:
        return needed
    means = Sampled(plan, Sample(sums, sums, steps, examined=False))
    for name, asked in others.items():
        ratios = [
            r.half_width / max(tolerance(r.reference), 1e-9 * r.half_width, 1e-300)
            for r in asked.readings(means)
            if math.isfinite(r.value + r.half_width) and (r.limits is None or r.stderr > 0)
        ]
        own = (c.place for c in plan.channels if c.question == name)
        needed |= dict.fromkeys(own, steps * max(ratios, default=0) ** 2)
    return needed
