"""The one estimator: a ratio of pooled sums, with regression controls, and its interval."""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxvr._checks import gate as checks
from jaxvr._engine.plan import Channel, Doubt, Plan, Reading, Sample
from jaxvr._linalg.regression import fit_ratio, norm
from jaxvr._models.base import Meter, cached
from jaxvr._models.tables import EPSILON

_ROUNDING = 1e-12  # of a long sum, relative to the size of its terms


def quantile(confidence: float, freedom: float = math.inf) -> float:
    """How many standard errors an interval reaches to each side."""
    level = (1 + confidence) / 2
    return float(special.stdtrit(freedom, level) if freedom < 1e9 else special.ndtri(level))


def spread_of(sample: Sample, residual: np.ndarray, fitted: int = 0) -> tuple[float, float]:
    """The standard deviation of the sum of residuals, and its degrees of freedom."""
    count = len(residual)
    if count - fitted < 2 + bool(fitted):
        return math.inf, 1.0
    if sample.spread is not None:
        size, freedom = sample.spread(residual)
    else:
        size, freedom = float(norm(residual)) * math.sqrt(count / (count - 1)), count - 1
    if fitted:
        # Fitted coefficients shrink the residuals, and add an error of their own.
        size *= math.sqrt((count - 1) / (count - 1 - fitted) * (count - 2) / (count - 2 - fitted))
    return size, max(freedom - fitted, 1)


def read_plan(plan: Plan, sample: Sample) -> dict[str, Reading]:
    """A reading for each reward, with every doubt about it."""
    doubts, plan.job.choices["kept_steps"] = sample.doubts, sample.steps
    if plan.inspect is not None:
        doubts += plan.inspect(lambda meter: sample.totals[plan.process.rows(meter)])
    readings = (plan.reader or _read_channels)(plan, sample)
    return {name: r if r.is_certain else r.doubting(*doubts) for name, r in readings.items()}


def _read_channels(plan: Plan, sample: Sample) -> dict[str, Reading]:
    return {channel.name: read_channel(plan, channel, sample) for channel in plan.channels}


def read_channel(plan: Plan, channel: Channel, sample: Sample) -> Reading:
    def sums_of(meter: Meter) -> np.ndarray:
        return sample.units[plan.process.rows(meter)]

    weights, fitted = None, 0
    if channel.columns:
        controls = _controls(plan, channel, sample.units)
        weights, fitted = fit_ratio(sums_of(channel.folded)[0], sample.units[0], controls)
    top, bottom = _top_and_bottom(plan, channel, sample.units, weights)
    time, raw = sample.units[0].sum(), sums_of(channel.raw)[0]
    if time == 0 or bottom.sum() == 0:
        return Reading(math.nan, math.inf, math.inf, doubts=(Doubt("No cycle was completed."),))
    ratio = top.sum() / bottom.sum()
    residual, raw_residual = top - ratio * bottom, raw - raw.sum() / time * sample.units[0]
    size, freedom = spread_of(sample, residual, fitted)
    rounding = _ROUNDING * (np.abs(top).sum() + np.abs(raw).sum()) / time
    rounding += 2 * EPSILON * abs(channel.centre)
    measured = size / abs(bottom.sum())
    stderr = max(measured, rounding)

    crude: float | None = spread_of(sample, raw_residual)[0] / time
    if measured <= rounding and crude and checks.may_vary_elsewhere(plan, channel, ratio):
        # A few unseen excursions, each about as large as the crude sum over one warm-up.
        stderr = max(stderr, 1.5 * crude * math.sqrt(plan.pilot.warmup / sample.steps))
    if channel.crude_variance is not None:
        variance = channel.crude_variance(sums_of, time)
        crude = None if variance is None else math.sqrt(variance / sample.steps)
    if channel.folded is channel.raw and not (plan.wrapped or channel.columns or channel.shift):
        gain: float | None = 1.0
    else:
        gain = (crude / stderr) ** 2 if crude is not None and 0 < stderr < math.inf else None

    y, d = _top_and_bottom(plan, channel, sample.totals, weights)
    reading = Reading(
        value=float(ratio + channel.centre),
        stderr=float(stderr),
        half_width=float(quantile(plan.job.confidence, freedom) * stderr),
        variance_reduction=gain if gain is None else float(gain),
        flat=bool(measured <= rounding),
        totals=np.column_stack([y + channel.centre * d, d]),
        choices=channel.choices | ({} if weights is None else {"coefficients": weights.tolist()}),
    )
    evidence = checks.Evidence(residual, raw_residual, bottom, sample.steps)
    if sample.examined:
        reading = checks.examine(plan, channel, reading, evidence)
    bounded = from_bounds(plan, channel)
    if bounded is not None and checks.bounds_are_better(plan, reading, bounded):
        return dataclasses.replace(bounded, totals=reading.totals)
    return reading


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
    stderr = half / quantile(plan.job.confidence)
    return Reading(limits[0] + half, stderr, half, choices=choices)
