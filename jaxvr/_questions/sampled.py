"""Means from a run: the delta method, with controls borrowed by regression on the run itself."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxvr._checks.evidence import NO_VARIANCE, Evidence, Simulated
from jaxvr._checks.shape import EASY_SKEW, MOST_SKEW, is_skewed
from jaxvr._engine.plan import Plan, Reading, Sample
from jaxvr._linalg.regression import norm
from jaxvr._questions.channels import ROUNDING, Average, read_channel, unit_of
from jaxvr._questions.dilution import least_share, share_to_restore
from jaxvr._questions.means import Means, Measured, Weights, critical_value

_UNITS_PER_CONTROL = 16  # fewer, and the fitted weights would add more than they remove
_WOBBLES = 16
Residual = Callable[[np.ndarray], np.ndarray]


class Sampled(Means):
    """One look at a run that has some duration."""

    def __init__(self, plan: Plan, sample: Sample) -> None:
        self.plan, self.sample, self.time = plan, sample, sample.units[0].sum()
        self.confidence, self.unit = plan.job.confidence, unit_of(plan, sample)
        self.averages = {c.place: Average(plan, c, sample) for c in plan.channels}
        self.rows = plan.raw_rows()
        self.raw_ratios = sample.units.sum(axis=1)[self.rows] / self.time
        self.raw_values, self.values = self.raw_ratios.copy(), self.raw_ratios.copy()
        for place, average in self.averages.items():
            self.raw_values[place] += average.channel.centre
            self.values[place] = average.ratio + average.channel.centre
        self._borrowed = functools.cache(lambda guides: _Borrowed(self, guides))

    def of_channel(self, place: int) -> Reading:
        return read_channel(self.averages[place], self.sample)

    def wobbles(self) -> np.ndarray:
        """Each unit's error with a random sign, so that means which move together still do."""
        units = self.sample.units
        residuals = units[self.rows] - self.raw_ratios[:, None] * units[0]
        for place, average in self.averages.items():
            residuals[place] = average.residual
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_WOBBLES // 2, units.shape[1]))
        return np.vstack([signs, -signs]) @ residuals.T / self.time

    def _raw_residual(self, weights: Weights, rows: np.ndarray) -> Residual:
        own, level = rows[weights.places], weights.values @ self.raw_ratios[weights.places]
        return lambda sums: weights.values @ sums[own] - level * sums[0]

    def measure(self, value: float, weights: Weights, guides: tuple[int, ...]) -> Measured:
        plan, sample, units = self.plan, self.sample, self.sample.units
        if not np.isfinite([value, *weights.values]).all():
            return Measured(Reading(float(value), math.inf, math.inf))
        pairs = zip(*weights, strict=True)
        own = [(self.averages[place], w) for place, w in pairs if place in self.averages]
        raw_residual_of = self._raw_residual(weights, self.rows)
        changes: list[Residual] = [
            functools.partial(average.change_of, weight=w)
            for average, w in own
            if average.has_control
        ]

        def residual_of(sums: np.ndarray) -> np.ndarray:
            return sum((change(sums) for change in changes), raw_residual_of(sums))

        raw_value = value + weights.values @ (self.raw_values - self.values)[weights.places]
        raw, fitted = raw_residual_of(units), sum(average.fitted for average, _ in own)
        sizes = np.abs(weights.values) @ np.abs(self.values[weights.places])
        rounding = ROUNDING * (sizes + np.abs(raw).sum() / self.time)
        varies = norm(raw) > rounding * self.time
        if guides and varies and not is_skewed(raw, EASY_SKEW):
            borrowed = self._borrowed(guides)
            if borrowed.rank:
                change, shift = borrowed.fitted_to(residual_of(units))
                changes.append(change)
                value, fitted = value + shift, fitted + borrowed.rank

        residual = residual_of(units)
        size, freedom = sample.deviation(residual, fitted)
        stderr, flat = max(size / self.time, rounding), bool(size / self.time <= rounding)
        gain: float | None = None if plan.wrapped else 1.0
        if changes and 0 < stderr < math.inf:
            gain = float((sample.deviation(raw)[0] / self.time / stderr) ** 2)
        d = sample.totals[0]
        reading = Reading(
            float(value),
            float(stderr),
            float(critical_value(self.confidence, freedom) * stderr),
            gain,
            totals=np.column_stack([value * d + residual_of(sample.totals), d]),
            flat=flat,
        )
        # An exact control leaves a reward that did vary.
        is_exact = flat and varies and not is_skewed(raw, MOST_SKEW)
        behind = [(a.channel, w) for a, w in own] or [(self.averages[g].channel, 0) for g in guides]
        run = Simulated(
            plan,
            sample,
            tuple(behind),
            residual_of,
            raw_residual_of,
            self._raw_residual(weights, plan.pilot.rows),
            float(raw_value),
        )
        evidence = Evidence(
            residual,
            raw if changes else None,
            None if sample.pieces is None else raw_residual_of(sample.pieces),
            None if is_exact or run.has_one_path else NO_VARIANCE,
            simulated=run,
        )
        return Measured(reading, dataclasses.replace(evidence, is_examined=sample.examined))


class _Borrowed:
    """The controls of some guides, made orthonormal over the units."""

    def __init__(self, means: Sampled, guides: tuple[int, ...]) -> None:
        self.means, self.rank = means, 0
        plan, units = means.plan, means.sample.units
        self.averages = [means.averages[g] for g in guides if means.averages[g].has_control]
        spans = [plan.process.rows(plan.spread[g]) for g in guides if g in plan.spread]
        self.rows = [row for span in spans for row in range(span.start, span.stop)]
        if _UNITS_PER_CONTROL * (len(self.rows) + len(self.averages)) > units.shape[1]:
            self.rows = []
        if not 0 < _UNITS_PER_CONTROL * len(self.averages) <= units.shape[1]:
            return
        self.ratios = units[self.rows].sum(axis=1) / means.time
        self.shifts = np.array([*(a.ratio - a.raw_ratio for a in self.averages), *self.ratios])
        self._of_units = columns = self._columns(units)
        # A control that hardly acted has not shown that its mean is zero.
        usable = np.array([c.any() and not is_skewed(c, MOST_SKEW) for c in columns])
        lengths = np.where(usable, norm(columns), np.inf)[:, None]
        scaled = columns / lengths
        squares, vectors = np.linalg.eigh(scaled @ scaled.T)
        kept = squares > 1e-10
        self.to_basis = (vectors[:, kept] / np.sqrt(squares[kept]) / lengths).T
        self.basis, self.rank = self.to_basis @ columns, int(kept.sum())

    def _columns(self, sums: np.ndarray) -> np.ndarray:
        spread = sums[self.rows] - self.ratios[:, None] * sums[0]
        return np.vstack([*(average.change_of(sums) for average in self.averages), spread])

    def fitted_to(self, residual: np.ndarray) -> tuple[Residual, float]:
        """What the best weights add to each unit's error, and to the value."""
        plan, along = self.means.plan, self.basis @ residual
        if not plan.model.has_matrix:
            removed, least = along @ self.basis, least_share(plan, self.means.sample)
            along = along * (1 - share_to_restore(residual - removed, removed, least))
        weights = -along @ self.to_basis

        def change(sums: np.ndarray) -> np.ndarray:
            is_known = sums is self.means.sample.units
            return weights @ (self._of_units if is_known else self._columns(sums))

        return change, float(weights @ self.shifts)
