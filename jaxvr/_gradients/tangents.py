"""Dynamics that carry derivatives beside the state, and the estimate that they give.

With `z` the sum of the recent steps' scores, `r' = (E[y' + z y] - r E[d' + z d]) / E d`. Scores
from before a regeneration add nothing, so `z` restarts there. Without one it spans the last two to
three windows, and the oldest window's part shows how much the truncation leaves out.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvr._checks import gate as checks
from jaxvr._engine.plan import Doubt, Plan, Reading, Sample
from jaxvr._linalg.regression import fit_ratio, norm
from jaxvr._models.base import Meter, Move, Wrapper
from jaxvr._questions.ratio import quantile, read_channel, spread_of
from jaxvr._random import Stream, compute_once

OFF_ZERO = (
    "A parameter moves a probability or a rate off zero. The paths never take that transition, so "
    "they cannot show its effect. Take the gradient at a small positive value."
)
_TRUNCATED = Doubt(
    "The likelihood ratio's trace is too short for the model's memory, which biases the gradient. "
    "Pass a longer trace, or analysis=Regenerative(state).",
    curable=False,
)


class _Carried(NamedTuple):
    inner: PyTree
    tangent: PyTree  # of the state's floats, with a first axis for the parameters
    scores: tuple  # newest window first


class Tangents(Wrapper):
    """`fixed` and `moving` combine to `(dynamics, raw reward, controlled reward)`."""

    fixed: PyTree
    moving: PyTree
    slopes: PyTree  # of `moving`, with a first axis for the parameters
    home: PyTree
    window: np.ndarray | None
    count: int = eqx.field(static=True)

    def initial(self) -> PyTree:
        return self.starting_at(self.inner.initial())

    def starting_at(self, state: PyTree) -> PyTree:
        floats = eqx.filter(state, eqx.is_inexact_array)
        tangent = jax.tree.map(lambda leaf: np.zeros((self.count, *leaf.shape)), floats)
        return _Carried(state, tangent, (np.zeros(self.count),) * (1 if self.window is None else 3))

    def is_at(self, state: _Carried, home: PyTree) -> Array:
        there = self.inner.is_at(state.inner, home)
        for leaf in jax.tree.leaves(state.tangent):
            there &= (leaf == 0).reshape(-1, leaf.shape[-1]).all(axis=0)
        return there

    def probes(self, state: _Carried) -> np.ndarray | None:
        return self.inner.probes(state.inner)

    def explain_fault(self, state: _Carried) -> str:
        usual = self.inner.explain_fault(state.inner)
        if "not finite in state" not in usual:
            return usual
        return f"{usual.replace('or a control', 'or its derivative')} The likely cause: {OFF_ZERO}"

    def step(self, state: _Carried, stream: Stream) -> Move:
        floats, rest = eqx.partition(state.inner, eqx.is_inexact_array)

        def advance(moving: PyTree, floats: PyTree) -> tuple:
            dynamics, raw, controlled = eqx.combine(moving, self.fixed)
            move = dynamics.step(eqx.combine(floats, rest), stream)
            y = controlled.read(move, controlled.blank())
            outputs = (y, move.over_time(jnp.ones_like(y)), *dynamics.likelihood(move))
            after = eqx.filter(move.after, eqx.is_inexact_array)
            return (*outputs, after), (move.after, raw.read(move, ()))

        (y, d, *_), linear, (after, raw) = jax.linearize(advance, self.moving, floats, has_aux=True)
        dy, dd, score, impossible, tangent = jax.vmap(linear, axis_size=self.count)(
            self.slopes, state.tangent
        )
        scores = compute_once(self._recent(state, score, stream))
        z, y = sum(scores), compute_once(y)
        columns = [raw, y, jnp.where(impossible == 0, dy, jnp.nan) + z * y, dd + z * d]
        columns += [scores[-1] * y, scores[-1] * d] if self.window is not None else []
        return Move(state, _Carried(after, tangent, scores), d, columns, stream)

    def _recent(self, state: _Carried, score: Array, stream: Stream) -> tuple:
        if self.window is None:
            return (
                jnp.where(self.inner.is_at(state.inner, self.home), 0, state.scores[0]) + score,
            )
        turn, (new, middle, old) = stream.step_low % self.window == 0, state.scores
        return (
            jnp.where(turn, 0, new) + score,
            jnp.where(turn, new, middle),
            jnp.where(turn, middle, old),
        )


class _Column(Meter):
    index: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    def read(self, move: Move, memory: PyTree) -> Array:
        return move.detail[self.index]


def differentiated(plan: Plan, tangents: Tangents, theta: np.ndarray) -> Plan:
    """The plan that reads one estimate for each parameter."""
    raw, value = _Column(0, 1), _Column(1, 1)
    slopes = [_Column(i, tangents.count) for i in range(2, 4 if tangents.window is None else 6)]
    channel = dataclasses.replace(plan.channels[0], raw=raw, base=raw, control=None, bounds=None)

    original = plan

    def reader(plan: Plan, sample: Sample) -> dict[str, Reading]:
        level = read_channel(plan, channel, sample)
        parts = [sample.units[plan.process.rows(meter)] for meter in (raw, value, *slopes)]
        readings = [
            _component(plan, sample, parts[0][0], parts[1][0], *(rows[i] for rows in parts[2:]))
            for i in range(tangents.count)
        ]
        plan.job.choices["value"], plan.job.choices["value_stderr"] = level.value, level.stderr
        largest = max(abs(reading.value) for reading in readings)
        for i, reading in enumerate(readings):
            if reading.flat and reading.value and _may_be_inexact(original, parts[1][0], sample):
                # As for the value: a few unseen excursions, which the score magnifies.
                floor = (
                    level.stderr
                    * plan.pilot.warmup
                    / math.sqrt(sample.steps)
                    / (abs(theta[i]) or 1)
                )
                widened = max(floor / reading.stderr, 1)
                reading = dataclasses.replace(
                    reading,
                    stderr=widened * reading.stderr,
                    half_width=widened * reading.half_width,
                )
            # Relative precision cannot be had at zero, so there it refers to the other scales.
            near_zero = abs(reading.value) <= 4 * reading.stderr
            scale = max(largest, abs(level.value) / (abs(theta[i]) or 1)) if near_zero else None
            changed = dataclasses.replace(
                reading, scale=scale, totals=level.totals, flat=level.flat
            )
            readings[i] = changed.doubting(*level.doubts)
        return {str(i): reading for i, reading in enumerate(readings)}

    return plan.but(
        dynamics=tangents,
        channels=(channel,),
        extra_meters=(value, *slopes),
        reader=reader,
        wrapped=True,
    )


def _may_be_inexact(plan: Plan, y: np.ndarray, sample: Sample) -> bool:
    return checks.may_vary_elsewhere(plan, plan.channels[0], y.sum() / sample.units[0].sum())


def _component(
    plan: Plan, sample: Sample, raw: Any, y: Any, top: Any, bottom: Any, *oldest: Any
) -> Reading:
    d = sample.units[0]
    if not d.any():
        return Reading(math.nan, math.inf, math.inf)
    ratio = y.sum() / d.sum()

    def slope_of(top: np.ndarray, bottom: np.ndarray) -> tuple[float, np.ndarray]:
        """An estimate, and each unit's influence on it, through `ratio` too."""
        terms = top - ratio * bottom - bottom.sum() / d.sum() * (y - ratio * d)
        return terms.sum() / d.sum(), terms

    slope, terms = slope_of(top, bottom)
    fitted = 0
    # The value's own control has mean zero, and often follows the derivative's noise too. Without
    # one the difference is rounding, whose mean is not zero.
    if len(d) >= 256 and norm(y - raw) > 1e-8 * norm(raw):
        weights, fitted = fit_ratio(terms, d, (y - raw)[None])
        terms = terms + weights[0] * (y - raw)
        slope = terms.sum() / d.sum()
    residual = terms - slope * d
    size, freedom = spread_of(sample, residual, fitted)
    rounding = 1e-12 * (np.abs(top).sum() + abs(ratio) * np.abs(bottom).sum())
    stderr = float(max(size, rounding) / d.sum())
    reading = Reading(
        float(slope),
        stderr,
        quantile(plan.job.confidence, freedom) * stderr,
        flat=bool(size <= rounding),
    )
    if not reading.flat:
        reading = checks.examine_shape(reading, residual)
    if oldest:
        tail, terms = slope_of(*oldest)
        # If the effect decays geometrically, what is left out is about tail^2 over the whole.
        clear = abs(tail) > 4 * spread_of(sample, terms - tail * d)[0] / d.sum()
        if clear and tail**2 > 0.25 * stderr * abs(slope):
            reading = reading.doubting(_TRUNCATED)
    return reading
