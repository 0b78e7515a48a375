"""One reward's mean: a ratio of pooled sums, with regression controls, and its interval."""

import dataclasses
import math

import numpy as np

from jaxvr._checks.audit import bounds_are_better, is_confirmed
from jaxvr._checks.controls import varies_elsewhere
from jaxvr._checks.evidence import NO_VARIANCE, Evidence, Simulated
from jaxvr._checks.gate import examine
from jaxvr._checks.shape import MOST_SKEW, is_skewed
from jaxvr._engine.plan import Channel, Doubt, Plan, Reading, Sample
from jaxvr._linalg.regression import fit_ratio, norm
from jaxvr._models.base import Meter, cached
from jaxvr._models.columns import Part
from jaxvr._models.rewards import EventReward
from jaxvr._models.tables import EPSILON
from jaxvr._questions.dilution import least_share, share_to_restore
from jaxvr._questions.means import critical_value

ROUNDING = 1e-12  # of a long sum, relative to the size of its terms
NO_CYCLE = Reading(math.nan, math.inf, math.inf, doubts=(Doubt("No cycle was completed."),))
_LEAST_MEMORY = 256  # steps, where no warm-up has measured it


def unit_of(plan: Plan, sample: Sample) -> float:
    """The share of the run that one independent observation takes."""
    if plan.steady:
        return min(max(sample.warmup, _LEAST_MEMORY) / sample.steps, 1)
    return float(1 / sample.units[0].sum())


class Average:
    """One reward's ratio of sums, with any controls that are fitted on the run itself."""

    def __init__(self, plan: Plan, channel: Channel, sample: Sample) -> None:
        self.plan, self.channel, units = plan, channel, sample.units
        self.weights, self.fitted, self.raw_share = None, 0, 0.0
        if channel.columns:
            folded, controls = self.rows(channel.folded, units), _controls(plan, channel, units)
            self.weights, self.fitted = fit_ratio(folded, units[0], controls)
        self.has_control = bool(
            channel.folded is not channel.raw or channel.columns or channel.shift
        )
        self.raw_ratio = self.rows(channel.raw, units).sum() / units[0].sum()
        self._measure(units)
        if self.has_control and not (plan.model.has_matrix or channel.on_bottom):
            self._dilute(sample)

    def rows(self, meter: Meter, sums: np.ndarray) -> np.ndarray:
        return sums[self.plan.process.rows(meter).start]

    def top_and_bottom(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, bottom = _top_and_bottom(self.plan, self.channel, sums, self.weights)
        if self.raw_share:
            top = top + self.raw_share * (self.rows(self.channel.raw, sums) - top)
        return top, bottom

    def residual_of(self, sums: np.ndarray) -> np.ndarray:
        top, bottom = self.top_and_bottom(sums)
        return top - self.ratio * bottom

    def raw_residual_of(self, sums: np.ndarray) -> np.ndarray:
        return self.rows(self.channel.raw, sums) - self.raw_ratio * sums[0]

    def change_of(self, sums: np.ndarray, weight: float = 1.0) -> np.ndarray:
        """What the controls add to each unit's error."""
        return weight * (self.residual_of(sums) - self.raw_residual_of(sums))

    def pilot_residual_of(self, sums: np.ndarray) -> np.ndarray:
        return sums[self.plan.pilot.rows[self.channel.place]] - self.raw_ratio * sums[0]

    def _measure(self, units: np.ndarray) -> None:
        self.top, self.bottom = self.top_and_bottom(units)
        self.ratio = self.top.sum() / self.bottom.sum() if self.bottom.sum() else math.nan
        self.residual = self.top - self.ratio * self.bottom

    def _dilute(self, sample: Sample) -> None:
        if not norm(self.residual) > ROUNDING * np.abs(self.top).sum():
            return  # perhaps exact, which the scouts will tell
        removed = self.raw_residual_of(sample.units) - self.residual
        self.raw_share = share_to_restore(self.residual, removed, least_share(self.plan, sample))
        self._measure(sample.units)


def read_channel(average: Average, sample: Sample) -> Reading:
    plan, channel, time = average.plan, average.channel, sample.units[0].sum()
    if math.isnan(average.ratio):
        return NO_CYCLE
    run = Simulated(
        plan,
        sample,
        ((channel, 1.0),),
        average.residual_of,
        average.raw_residual_of,
        average.pilot_residual_of,
        average.raw_ratio + channel.centre,
        average.bottom,
    )
    raw_residual = average.raw_residual_of(sample.units)
    size, freedom = sample.deviation(average.residual, average.fitted)
    sizes = np.abs(average.top).sum() + np.abs(average.rows(channel.raw, sample.units)).sum()
    rounding = ROUNDING * sizes / time + 2 * EPSILON * abs(channel.centre)
    measured = size / abs(average.bottom.sum())
    stderr, flat = max(measured, rounding), bool(measured <= rounding)

    crude: float | None = sample.deviation(raw_residual)[0] / time
    if flat and crude and average.has_control and sample.examined and varies_elsewhere(run):
        # A few unseen excursions, each about as large as the crude sum over one warm-up.
        stderr = max(stderr, 1.5 * crude * math.sqrt(plan.pilot.warmup / sample.steps))
    is_constant = flat and bool(run.raw_value) and _may_be_constant(run, raw_residual, rounding)
    if is_constant:
        # A few unseen excursions, each with a reward that differs by its own size.
        stderr = max(stderr, 1.5 * abs(run.raw_value) * unit_of(plan, sample))
    if channel.crude_variance is not None:
        variance = channel.crude_variance(lambda m: sample.units[plan.process.rows(m)], time)
        crude = None if variance is None else math.sqrt(variance / sample.steps)
    gain: float | None = 1.0
    if average.has_control or plan.wrapped:
        gain = float((crude / stderr) ** 2) if crude is not None and 0 < stderr < math.inf else None

    y, d = average.top_and_bottom(sample.totals)
    weights = {} if average.weights is None else {"coefficients": average.weights.tolist()}
    reading = Reading(
        value=float(average.ratio + channel.centre),
        stderr=float(stderr),
        half_width=float(critical_value(plan.job.confidence, freedom) * stderr),
        variance_reduction=gain,
        flat=flat,
        totals=np.column_stack([y + channel.centre * d, d]),
        choices=channel.choices | weights,
    )
    if sample.examined:
        evidence = Evidence(
            average.residual,
            raw_residual if average.has_control else None,
            None if sample.pieces is None else average.raw_residual_of(sample.pieces),
            None if is_constant or (flat and _is_exact(run, reading, average)) else NO_VARIANCE,
            simulated=run,
        )
        reading = examine(reading, evidence)
    bounded = from_bounds(plan, channel)
    if bounded is not None and bounds_are_better(plan, reading, bounded):
        return dataclasses.replace(bounded, totals=reading.totals)
    return reading


def _may_be_constant(run: Simulated, raw_residual: np.ndarray, rounding: float) -> bool:
    """A rate of events, or one number of an array such as a total, need not vary."""
    channel = run.channels[0][0]
    if run.plan.model.has_matrix or run.has_one_path:
        return False  # there it can be shown
    is_rate = isinstance(channel.reward, EventReward)
    is_raw_flat = norm(raw_residual) <= rounding * run.sample.units[0].sum()
    return bool(is_raw_flat and (is_rate or isinstance(channel.raw, Part)))


def _is_exact(run: Simulated, reading: Reading, average: Average) -> bool:
    """Whether a lack of variance is the truth, and not a lack of events."""
    plan = run.plan
    if plan.model.has_matrix and plan.steady:
        return is_confirmed(plan.model, average.channel, reading)
    if run.has_one_path:
        return True
    # A control can be exact. With no bounds to show it, a reward that did vary is the evidence.
    raw = run.raw_residual_of(run.sample.units)
    return bool(norm(raw) > 1e3 * norm(average.residual)) and not is_skewed(raw, MOST_SKEW)


def _controls(plan: Plan, channel: Channel, sums: np.ndarray) -> np.ndarray:
    return np.vstack([meter.controls(sums[plan.process.rows(meter)]) for meter in channel.columns])


def _top_and_bottom(
    plan: Plan, channel: Channel, sums: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    top, bottom = sums[plan.process.rows(channel.folded)][0], sums[0]
    if channel.shift is not None:
        bottom = bottom + sums[plan.process.rows(channel.shift)][0]
    if weights is None:
        return top, bottom
    control = weights @ _controls(plan, channel, sums)
    if channel.on_bottom and top.sum():
        return top, bottom - control * bottom.sum() / top.sum()
    return top + control, bottom


def bounds_of(plan: Plan, channel: Channel) -> tuple[float, float] | None:
    """The tightest certain limits on the answer."""
    if not plan.steady or plan.wrapped:
        return channel.bounds
    known = [
        plan.model.bounds(meter)
        for meter in {id(m): m for m in (channel.raw, channel.folded)}.values()
    ]
    pairs = [(low + channel.centre, high + channel.centre) for low, high in filter(None, known)]
    pairs += [channel.bounds] if channel.bounds else []
    if not pairs:
        return None
    slack = 2 * EPSILON * abs(channel.centre)
    low, high = sorted((max(pair[0] for pair in pairs), min(pair[1] for pair in pairs)))
    return low - slack, high + slack


def from_bounds(plan: Plan, channel: Channel) -> Reading | None:
    """What the bounds alone say."""
    limits = cached(channel, "bounds", lambda: bounds_of(plan, channel))
    if limits is None:
        return None
    half = (limits[1] - limits[0]) / 2
    choices = channel.choices | {"settled_by": "bounds"}
    stderr = half / critical_value(plan.job.confidence)
    return Reading(limits[0] + half, stderr, half, choices=choices)
