"""From the sums that `Tangents` gives to one checked reading for each parameter."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvr._checks.evidence import Evidence
from jaxvr._checks.gate import examine
from jaxvr._engine.plan import Doubt, Plan, Reading, Sample
from jaxvr._engine.run import Run
from jaxvr._engine.team import select
from jaxvr._gradients.estimators import MAYBE
from jaxvr._gradients.tangents import Tangents
from jaxvr._linalg.regression import about_ratio, fit_ratio, norm
from jaxvr._models.base import Meter, Move
from jaxvr._questions.dilution import least_share, share_to_restore
from jaxvr._questions.ratio import quantile, read_channel

_TRUNCATED = Doubt(
    "The likelihood ratio's trace is too short for the model's memory, which biases the gradient. "
    "Pass a longer trace, or analysis=Regenerative(state).",
    curable=False,
)
_UNFIRED = Doubt(
    "The parameter moves the chance of an event that the run has hardly seen, so the slope leaves "
    "its effect out. Run longer, or take the gradient where that event is less rare."
)
_NO_EFFECT_SEEN = (
    "The parameter made the same difference, or none, on every path, so the slope's error is "
    "unknown: it may matter in states that the run has not seen. Run longer."
)
_ROUNDING = 1e-12


class _Column(Meter):
    index: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    def read(self, move: Move, memory: PyTree) -> Array:
        return move.detail[self.index]


class _Sums(NamedTuple):
    """One parameter's sums, for each unit."""

    d: np.ndarray
    raw: np.ndarray
    y: np.ndarray
    top: np.ndarray
    bottom: np.ndarray
    oldest: tuple[np.ndarray, ...]  # the same two, from the oldest window of scores alone
    score: np.ndarray


def differentiated(plan: Plan, tangents: Tangents, theta: np.ndarray, reaches: np.ndarray) -> Plan:
    """The plan that reads one estimate for each parameter. `reaches` says which can matter."""
    raw, value = _Column(0, 1), _Column(1, 1)
    slopes = [_Column(i, tangents.count) for i in range(2, 5 if tangents.window is None else 7)]
    channel = dataclasses.replace(plan.channels[0], raw=raw, base=raw, control=None, bounds=None)

    def reader(plan: Plan, sample: Sample) -> dict[str, Reading]:
        level = read_channel(plan, channel, sample)
        plan.job.choices["value"], plan.job.choices["value_stderr"] = level.value, level.stderr
        if not sample.units[0].any():
            return dict.fromkeys(map(str, range(len(theta))), level)
        slopes = _Slopes(plan, sample, level, theta)
        readings = [slopes.reading(i, int(reaches[i])) for i in range(len(theta))]
        largest = max(abs(reading.value) for reading in readings)
        for i, reading in enumerate(readings):
            # Relative precision cannot be had at zero, so there it refers to the other scales.
            near_zero = abs(reading.value) <= 4 * reading.stderr
            scale = max(largest, abs(level.value) / (abs(theta[i]) or 1)) if near_zero else None
            changed = dataclasses.replace(reading, scale=scale, totals=level.totals)
            readings[i] = changed.doubting(*level.doubts)
        return {str(i): reading for i, reading in enumerate(readings)}

    # The scores' own sums, and the raw reward, are read at every step.
    thinned = (
        ((value, plan.thinned[0][1]), *((meter, 0.0) for meter in slopes[:-1])) if plan.gap else ()
    )
    return plan.but(
        dynamics=tangents,
        channels=(channel,),
        extra_meters=(value, *slopes),
        reader=reader,
        wrapped=True,
        thinned=thinned,
    )


class _Slopes:
    """One look at a run of `Tangents`."""

    def __init__(self, plan: Plan, sample: Sample, level: Reading, theta: np.ndarray) -> None:
        self.plan, self.sample, self.level, self.theta = plan, sample, level, theta
        self._afar: np.ndarray | None = None

    def _sums(self, units: np.ndarray, index: int) -> _Sums:
        process = self.plan.process
        raw, y, *parts = (units[process.rows(meter)] for meter in process.meters)
        top, bottom, *oldest, score = (rows[index] for rows in parts)
        return _Sums(units[0], raw[0], y[0], top, bottom, tuple(oldest), score)

    def reading(self, index: int, reach: int) -> Reading:
        sample, sums = self.sample, self._sums(self.sample.units, index)
        d, time, control = sums.d, sums.d.sum(), sums.y - sums.raw
        terms, fitted = _influence(sums, sums.top, sums.bottom), 0
        # The value's own control has mean zero, and often follows the derivative's noise too.
        # Without one the difference is rounding, whose mean is not zero.
        has_control = norm(control) > 1e-8 * norm(sums.raw)
        if len(d) >= 256 and has_control:
            weights, fitted = fit_ratio(terms, d, control[None])
            terms = terms + weights[0] * control
        sizes = np.abs(sums.top).sum() + abs(sums.y.sum() / time) * np.abs(sums.bottom).sum()
        if has_control and norm(about_ratio(terms, d)) > _ROUNDING * sizes:
            terms = terms + self._restored(index, about_ratio(terms, d), control, d)
        slope = float(terms.sum() / time)
        residual = terms - slope * d
        size, freedom = sample.deviation(residual, fitted)
        flat, stderr = bool(size <= _ROUNDING * sizes), float(max(size, _ROUNDING * sizes) / time)
        if not sample.examined:
            return Reading(slope, stderr, quantile(self.plan.job.confidence, freedom) * stderr)

        is_exact = not reach
        if flat and reach and (slope or reach == MAYBE):
            is_exact = not self._varies_elsewhere(index, sums, slope)
            if has_control and slope and not is_exact:
                # As for the value: a few unseen excursions, which the score magnifies.
                floor = self.level.stderr * self.plan.pilot.warmup / math.sqrt(sample.steps)
                stderr, is_exact = max(stderr, floor / (abs(self.theta[index]) or 1)), True
        half_width = quantile(self.plan.job.confidence, freedom) * stderr
        evidence = Evidence(residual, if_flat=None if is_exact else _NO_EFFECT_SEEN)
        reading = examine(Reading(slope, stderr, half_width, flat=flat), evidence)
        if self._truncates(sums, reading):
            reading = reading.doubting(_TRUNCATED)
        return reading.doubting(_UNFIRED) if self._misses_an_event(sums) else reading

    def _restored(
        self, index: int, residual: np.ndarray, control: np.ndarray, d: np.ndarray
    ) -> np.ndarray | float:
        """Noise of mean zero that dilutes a slope as the raw reward dilutes a value."""
        if self.plan.model.has_matrix:
            return 0.0
        # On a far excursion the scores add up to about the root of the warm-up.
        noise = control * math.sqrt(self.plan.pilot.warmup) / (abs(self.theta[index]) or 1)
        least = least_share(self.plan, self.sample)
        return noise * share_to_restore(residual, about_ratio(noise, d), least)

    def _truncates(self, sums: _Sums, reading: Reading) -> bool:
        if not sums.oldest:
            return False
        terms, time = _influence(sums, *sums.oldest), sums.d.sum()
        tail = terms.sum() / time
        # If the effect decays geometrically, what is left out is about tail^2 over the whole.
        clear = abs(tail) > 4 * self.sample.deviation(terms - tail * sums.d)[0] / time
        return bool(clear and tail**2 > 0.25 * reading.stderr * abs(reading.value))

    def _misses_an_event(self, sums: _Sums) -> bool:
        """Scores have mean zero only by the rare events that offset all the common steps."""
        size, freedom = self.sample.deviation(sums.score - sums.score.sum() / sums.d.sum() * sums.d)
        rounding = _ROUNDING * self.sample.steps / (np.abs(self.theta).max() or 1)
        return bool(abs(sums.score.sum()) > 5 * (1 + 8 / freedom) * size + rounding)

    def _varies_elsewhere(self, index: int, sums: _Sums, slope: float) -> bool:
        """Whether paths from where the scouts went give another slope than this constant one."""
        report, run = self.sample.scouts, self.sample.run
        if report is None or run is None:
            return False
        if self._afar is None:
            job, far = self.plan.job, report.departure.states
            far = select(far, np.arange(run.count) % len(report.departure.steps))
            starts = run.states()._replace(inner=far)
            afar = Run(
                job, self.plan.process, run.count, job.new_phase("afar"), starts, forgiving=True
            )
            afar.advance_to(256)
            self._afar = afar.sums()[:, np.isfinite(afar.sums()).all(axis=0)]
        there, ratio = self._sums(self._afar, index), sums.y.sum() / sums.d.sum()
        parts: list[Any] = [there.top, -ratio * there.bottom, -slope * there.d]
        return bool((np.abs(sum(parts)) > 1e-5 * sum(map(np.abs, parts))).any())


def _influence(sums: _Sums, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Each unit's part in a slope times the duration, through the average itself too."""
    d, ratio = sums.d, sums.y.sum() / sums.d.sum()
    return top - ratio * bottom - bottom.sum() / d.sum() * (sums.y - ratio * d)
