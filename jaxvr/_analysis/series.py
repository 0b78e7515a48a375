"""The analyses, applied to output that was recorded elsewhere."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxvr._checks.correlation import Batching, Spread
from jaxvr._checks.gate import examine_shape
from jaxvr._engine.plan import Doubt, Reading
from jaxvr._errors import ModelError
from jaxvr._linalg.regression import norm
from jaxvr._models.tables import EPSILON
from jaxvr._questions.ratio import quantile

_FEWEST = 20


def as_series(data: Any, least: int = 2) -> np.ndarray:
    """The data as a checked (series, observations) array. A frame's are its columns."""
    if hasattr(data, "iloc"):
        data = data.to_numpy().T
    try:
        if np.iscomplexobj(data):
            raise TypeError("it is complex")
        series = np.atleast_2d(np.array(data, float))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The data must be series of real numbers, of one length ({error})."
        ) from None
    if series.shape[1:] == (1,):
        series = series.T
    if series.ndim != 2:
        raise ModelError(f"The data must be (series, observations), not of shape {series.shape}.")
    if series.shape[1] < least or not len(series):
        raise ModelError(f"At least {least} observations are needed, not {series.size}.")
    if not np.isfinite(series).all():
        row, at = np.argwhere(~np.isfinite(series))[0]
        raise ModelError(
            f"Observation {at} of series {row} is {series[row, at]}. Remove or fill missing values."
        )
    return series


def mser(series: np.ndarray, batch: int = 5) -> int:
    """The deletion, of at most half, that minimises the naive error of what is left."""
    mean = series.mean(axis=0)
    means = mean[: len(mean) // batch * batch].reshape(-1, batch).mean(axis=1)
    if len(means) < 4 or not np.ptp(means):
        return 0
    tail = ((means - means[len(means) // 2 :].mean()) / np.ptp(means))[::-1]
    left = np.arange(1, len(tail) + 1)
    score = ((np.cumsum(tail**2) - np.cumsum(tail) ** 2 / left) / left**2)[::-1]
    return int(score[: len(score) // 2 + 1].argmin()) * batch


def _delete(series: np.ndarray, warmup: int | None) -> tuple[np.ndarray, int, tuple[Doubt, ...]]:
    length, doubts = series.shape[1], ()
    if warmup is None:
        found = mser(series)
        # MSER stops while some bias is left, and many series shrink the noise around that bias.
        warmup = min(2 * found, length // 2) if len(series) > 1 else found
        if length >= 100 and found >= length // 2 - 5 and _trends(series[:, warmup:]):
            message = "The series is still drifting halfway through. Record a longer run."
            return series[:, warmup:], warmup, (Doubt(message),)
    if warmup >= length:
        raise ModelError(f"A warm-up of {warmup} leaves nothing of {length} observations.")
    return series[:, warmup:], warmup, doubts


def _trends(series: np.ndarray) -> bool:
    """Whether the second half differs from the first by more than the scatter about a line."""
    half = series.shape[1] // 2
    change = series[:, half : 2 * half] - series[:, :half]
    size = Batching().spread(change - change.mean(), half).size
    return bool(abs(change.sum()) > 3 * size)


def _reading(
    kept: np.ndarray, spread: Spread, residual: np.ndarray, confidence: float, **choices: Any
) -> Reading:
    value = float(kept.mean())
    stderr = max(spread.size / kept.size, 4 * EPSILON * float(np.abs(kept).max()))
    totals = np.column_stack([kept.sum(axis=1), np.full(len(kept), kept.shape[1])])
    half_width = quantile(confidence, spread.freedom) * stderr
    reading = Reading(value, stderr, half_width, 1.0, totals=totals, choices=choices)
    if not np.ptp(kept):
        return reading.doubting(Doubt("The series is constant, so its error cannot be measured."))
    if kept.size < _FEWEST:
        reading = reading.doubting(Doubt(f"Only {kept.size} observations are too few to trust."))
    if spread.warning:
        reading = reading.doubting(Doubt(spread.warning))
    return examine_shape(reading, residual)


def _independent(residual: np.ndarray) -> Spread:
    count = len(residual)
    return Spread(float(norm(residual)) * math.sqrt(count / (count - 1)), count - 1)


def batch_means(
    series: np.ndarray, batching: Batching, warmup: int | None, confidence: float
) -> Reading:
    kept, warmup, doubts = _delete(series, warmup)
    if (batching.batches or 2) > kept.shape[1]:
        raise ModelError(
            f"{kept.shape[1]} observations cannot make {batching.batches or 2} batches."
        )
    residual = kept - kept.mean()
    spread = batching.spread(residual, kept.shape[1])
    return _reading(kept, spread, residual.ravel(), confidence, warmup=warmup).doubting(*doubts)


def replication_deletion(series: np.ndarray, warmup: int | None, confidence: float) -> Reading:
    if len(series) < 2:
        raise ModelError("Replications needs at least 2 series. For one, use BatchMeans.")
    kept, warmup, doubts = _delete(series, warmup)
    residual = (kept - kept.mean()).sum(axis=1)
    if not doubts and kept.shape[1] > 3 and len(kept) >= 8:
        half = kept.shape[1] // 2
        change = (kept[:, half : 2 * half] - kept[:, :half]).sum(axis=1)
        if (
            abs(change.sum())
            > quantile(0.9995, len(kept) - 1) * _independent(change - change.mean())[0]
        ):
            doubts = (
                Doubt("The series still drift after the warm-up. Delete more, or run longer."),
            )
    reading = _reading(kept, _independent(residual), residual, confidence, warmup=warmup)
    return reading.doubting(*doubts)


def regenerative(series: np.ndarray, state: Any, confidence: float) -> Reading:
    """A cycle begins at each observation equal to `state`, or to the commonest value."""
    if state is None:
        values, counts = np.unique(series, return_counts=True)
        state = values[counts.argmax()]
    pieces, sums, lengths = [], [], []
    for row in series:
        starts = np.flatnonzero(row == state)
        if len(starts) > 1:
            pieces.append(row[starts[0] : starts[-1]])
            sums.append(np.add.reduceat(pieces[-1] - state, starts[:-1] - starts[0]))
            lengths.append(np.diff(starts))
    count = sum(map(len, lengths))
    if count < 2:
        raise ModelError(f"The value {state} begins {count} whole cycles. Use BatchMeans.")
    kept, y, d = np.concatenate(pieces)[None], np.concatenate(sums), np.concatenate(lengths)
    residual = y - y.sum() / d.sum() * d
    choices = {"return_state": float(state), "cycles": count}
    reading = _reading(kept, _independent(residual), residual, confidence, **choices)
    # Recorded cycles cannot be finished, and dropping the last ones favours short cycles.
    dropped = series.size - kept.size
    if abs(series.mean() - kept.mean()) > reading.stderr and dropped > 0.01 * series.size:
        message = "Dropping unfinished cycles biases this estimate. Use Replications or BatchMeans."
        reading = reading.doubting(Doubt(message))
    return dataclasses.replace(reading, totals=np.array([[p.sum(), len(p)] for p in pieces]))
