"""Least squares for control coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_RANK_TOLERANCE = 1e-10


@jax.jit
def _least_squares(columns: Array, target: Array) -> tuple[Array, Array]:
    solution, _, rank, _ = jnp.linalg.lstsq(columns.T, -target, rcond=_RANK_TOLERANCE)
    return solution, rank


def norm(values: np.ndarray) -> np.ndarray:
    """The Euclidean length along the last axis, at any scale."""
    scale = np.abs(values).max(axis=-1, keepdims=True, initial=0.0)
    return scale[..., 0] * np.linalg.norm(values / np.where(scale > 0, scale, 1), axis=-1)


def cancelling_weights(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, int]:
    """The `beta` that makes `target + beta @ columns` shortest, and the rank of `columns`.

    Controls are often nearly dependent, so this scales them and solves by singular values, never
    through their covariance matrix.
    """
    lengths, size = norm(columns), norm(target)
    if not lengths.any() or size == 0:
        return np.zeros(len(columns)), 0
    lengths = np.where(lengths > 0, lengths, np.inf)
    solution, rank = _least_squares(columns / lengths[:, None], target / size)
    return np.asarray(solution) * (size / lengths), int(rank)


def fit_ratio(y: np.ndarray, d: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, int]:
    """Weights that minimise the scatter of `y + weights @ controls` about a multiple of `d`."""
    if not d.any():
        return np.zeros(len(controls)), 0
    return cancelling_weights(about_ratio(controls, d), about_ratio(y, d))


def about_ratio(sums: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Each unit's residual from the pooled ratio, with what is only rounding set to zero."""
    residual = sums - sums.sum(axis=-1, keepdims=True) / d.sum() * d
    return residual * (norm(residual) > 1e-12 * norm(sums))[..., None]


def held_out_residuals(columns: np.ndarray, target: np.ndarray, sizes: list[int]) -> np.ndarray:
    """For the first few columns, each unit's residual when it is left out of the fit.

    Unlike the fit's own residuals, these show what more columns would cost on fresh data.
    """
    lengths = norm(columns)
    scaled = columns / np.where(lengths > 0, lengths, np.inf)[:, None]
    gram, errors = scaled @ scaled.T, []
    for size in sizes:
        values, vectors = np.linalg.eigh(gram[:size, :size])
        keep = values > 1e-13 * values.max(initial=0)
        basis = (vectors[:, keep] / np.sqrt(values[keep])).T @ scaled[:size]
        leverage = np.minimum((basis**2).sum(axis=0), 0.99)
        errors.append((target - (basis @ target) @ basis) / (1 - leverage))
    return np.array(errors)
