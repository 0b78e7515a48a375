"""Fit, then fold: weights from a pilot turn many columns into one."""

import copy
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxvr._engine.plan import Channel, Plan
from jaxvr._engine.process import Process
from jaxvr._linalg.regression import fit_ratio
from jaxvr._methods.features import monomials
from jaxvr._models.base import Meter, control_count, finite_rows
from jaxvr._models.columns import Duration
from jaxvr._models.step import StepModel

_WINDOWS, _WINDOWS_PER_CONTROL = 2, 16
_MOST_END_TERMS = 250


def pilot_sums(plan: Plan) -> dict[str, tuple[np.ndarray, ...]]:
    """For each reward, `(y, d, controls)` summed over windows of the pilot.

    Windows outlast the model's memory, so a regression on them aims at the asymptotic variance.
    """
    channels = [channel for channel in plan.channels if channel.columns]
    bases = [copy.copy(channel.folded) for channel in channels]
    meters = {id(m): m for m in (*bases, *(m for channel in channels for m in channel.columns))}
    process, duration = Process(plan.dynamics, tuple(meters.values())), slice(0, 1)
    if plan.dynamics.keeps_states and all(meter.of_state for meter in meters.values()):
        # Kept states spare a stepping kernel. The rewards and the duration are read there too, so
        # that a control which can be exact comes out so.
        crude, kept = plan.pilot.process.meters, (Duration(), *meters.values())
        centres = (*[None] * len(crude), *(np.zeros(meter.size) for meter in kept))
        process = Process(plan.dynamics, (*crude, *kept), centres=centres, gap=1)
        duration = process.rows(kept[0])
    # Longer windows are nearer the asymptotic variance, and a few columns make them cheap.
    cheap = min(2**13 // process.size, (plan.job.length or 2048) // 2, 1024)
    length = max(plan.pilot.window_length(), cheap)
    count = max(sum(map(control_count, c.columns)) for c in channels)
    windows = max(_WINDOWS, math.ceil(_WINDOWS_PER_CONTROL * count / plan.pilot.lanes))
    sums, states = plan.pilot.windows(process, length, windows)
    if (
        plan.steady
        and not all(meter.of_state for meter in meters.values())
        and isinstance(plan.model, StepModel)
    ):
        sums[1:] = _without_ends(sums[1:], states)
    return {
        channel.name: (
            sums[process.rows(base)][0],
            sums[duration][0],
            np.vstack([meter.controls(sums[process.rows(meter)]) for meter in channel.columns]),
        )
        for channel, base in zip(channels, bases, strict=True)
    }


def _without_ends(sums: np.ndarray, states: list) -> np.ndarray:
    """Sums less what polynomials of a window's first and last states explain.

    A perfect noise control still leaves `g(first) - g(last)`. That does not grow with the run, but
    in a window it would swamp the fit.
    """
    rows = np.array([finite_rows(state) for state in states]).swapaxes(0, 1)
    rows -= rows.mean(axis=(1, 2), keepdims=True)
    rows /= np.abs(rows).max(axis=(1, 2), keepdims=True) + 1e-300
    degree = max((p for p in range(5) if math.comb(len(rows) + p, p) <= _MOST_END_TERMS), default=0)
    if degree == 0:
        return sums
    ends = np.array(
        [
            np.diff(rows[list(term)].prod(axis=0), axis=0).ravel()
            for term in monomials(len(rows), degree)[1:]
        ]
    )
    centred = sums - sums.mean(axis=1, keepdims=True)
    return sums - np.linalg.lstsq(ends.T, centred.T, rcond=1e-10)[0].T @ ends


def fit_on_pilot(plan: Plan) -> Plan:
    """The plan with every channel's columns folded, unless they are to be fitted later."""
    if plan.fit != "pilot":
        return plan
    sums = functools.cache(lambda: pilot_sums(plan))

    def fitted(channel: Channel) -> Channel:
        if not channel.columns:
            return channel

        def fit() -> np.ndarray:
            y, d, controls = sums()[channel.name]
            weights = fit_ratio(y, d, controls)[0]
            return np.append(weights, (y + weights @ controls).sum() / max(d.sum(), 1e-300))

        *weights, ratio = plan.job.remember(f"weights of {channel.name}", fit)
        folded = dataclasses.replace(fold(channel, np.array(weights), ratio), pilot_mean=ratio)
        return folded.noting(coefficients=list(map(float, weights)))

    return plan.each(fitted)


def fold(channel: Channel, weights: Any, ratio: float = 0.0) -> Channel:
    """The channel with its columns weighted and added up."""
    on_bottom = channel.on_bottom and ratio != 0
    weights = -weights / ratio if on_bottom else weights
    ends = np.cumsum([0, *map(control_count, channel.columns)])
    pairs = zip(channel.columns, ends[:-1], ends[1:], strict=True)
    parts: list[Meter] = [meter.weighted(weights[low:high]) for meter, low, high in pairs]
    control = functools.reduce(lambda left, right: left.plus(right), parts)
    channel = dataclasses.replace(channel, columns=())
    return dataclasses.replace(channel, shift=control) if on_bottom else channel.adding(control)
