"""Iterative solvers, for chains whose elimination would fill in."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from jaxvr._linalg.elimination import eliminate, off_diagonal
from jaxvr._models.structure import closed_classes

_NEGLIGIBLE = 1e-290
_WEAK_LINK = 1e-4


def poisson_iterates(
    matrix: sp.csr_array, reward: np.ndarray, duration: np.ndarray, anchor: int
) -> Iterator[tuple[np.ndarray, float]]:
    """Ever better `(g, r)` with `(I - P) g + r d = y` and `g[anchor] = 0`, until none is found.

    Putting `r` in the place of `g[anchor]` leaves a system whose conditioning does not depend on
    how likely the anchor is.
    """
    rates = off_diagonal(matrix)
    rate_out = rates.sum(axis=1)
    rate_out[rate_out == 0] = 1
    jumps = sp.csr_array(sp.diags_array(1 / rate_out) @ rates)
    moves = jumps.sum(axis=1)
    column, scale = duration / rate_out, np.abs(reward / rate_out).max() or 1.0
    width = column.max()

    def apply(unknown: np.ndarray) -> np.ndarray:
        g = unknown - unknown[anchor]
        return moves * g - jumps @ g + column * (unknown[anchor] / width)

    operator = linalg.LinearOperator(matrix.shape, apply, dtype=float)
    unknown, right = np.zeros(len(reward)), reward / rate_out / scale
    residual, sweeps, patience, failures = right, None, 25, 0
    while failures < 4 and (size := np.linalg.norm(residual)) > 0:
        with np.errstate(all="ignore"):
            if failures < 2:
                change, _ = linalg.bicgstab(
                    operator, residual / size, rtol=1e-8, maxiter=patience, M=sweeps
                )
            else:
                change, _ = linalg.gcrotmk(
                    operator, residual / size, rtol=1e-8, maxiter=10, M=sweeps
                )
            trial = unknown + size * change
            left = right - apply(trial)
            gain = size / np.linalg.norm(left)
        if gain > 1:
            unknown, residual = trial, left
        yield scale * (unknown - unknown[anchor]), scale * unknown[anchor] / width
        if np.abs(residual).max() < 4e-15 * np.abs(unknown).max():
            return
        failures += not gain > 1.5
        if not gain > 100:
            sweeps, patience = sweeps or _gauss_seidel(jumps), min(2 * patience, 200)


def _gauss_seidel(jumps: sp.csr_array) -> linalg.LinearOperator:
    """A forward and a backward sweep, as a preconditioner."""
    forward, backward = triangular_solver(sp.tril(jumps)), triangular_solver(sp.triu(jumps))
    return linalg.LinearOperator(jumps.shape, lambda v: backward(forward(v)), dtype=float)


def triangular_solver(strict: sp.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves `(I - strict) x = b`, in time linear in the entries of the triangle `strict`."""
    matrix = sp.csc_array(sp.eye_array(strict.shape[0]) - strict)
    return linalg.splu(
        matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1
    ).solve


def visits(matrix: sp.csr_array, balanced: np.ndarray, anchor: int) -> np.ndarray:
    """An approximate `x` with `x (I - P) = balanced`. The caller checks the residual."""
    reverse = sp.csr_array(matrix.T)

    def apply(x: np.ndarray) -> np.ndarray:
        result = x - reverse @ x
        result[anchor] += x.sum()
        return result

    operator, size = linalg.LinearOperator(matrix.shape, apply, dtype=float), np.abs(balanced).max()
    sweeps = _gauss_seidel(off_diagonal(reverse))
    return size * linalg.gcrotmk(operator, balanced / size, rtol=1e-12, maxiter=100, M=sweeps)[0]


def balance_error(matrix: sp.csr_array, law: np.ndarray) -> float:
    """The worst gap between a state's inflow and its outflow, relative to them."""
    rates = off_diagonal(matrix)
    inflow, outflow = law @ rates, law * rates.sum(axis=1)
    return float(
        np.max(np.abs(inflow - outflow) / np.maximum(inflow + outflow, 1e60 * _NEGLIGIBLE))
    )


def stationary_law(matrix: sp.csr_array, tolerance: float) -> np.ndarray | None:
    """The law of an irreducible chain, with every state's flows balanced to `tolerance`.

    Each round solves for the ratio of the true flow to the present guess, so that unlikely states
    count as much as likely ones.
    """
    rates = off_diagonal(matrix)
    rate_out = rates.sum(axis=1)
    jumps = sp.csr_array(sp.diags_array(1 / rate_out) @ rates)
    reverse = sp.csr_array(jumps.T)
    lower, upper = sp.tril(reverse).tocsr(), sp.triu(reverse).tocsr()
    forward, backward = triangular_solver(lower), triangular_solver(upper)
    regroup, flow = _regrouping(jumps), np.ones(len(rate_out))
    for _ in range(40):
        for _ in range(10):
            flow = backward(lower @ forward(upper @ flow))
            flow = np.maximum(flow / flow.max(), _NEGLIGIBLE)
        flow = regroup(flow)
        if balance_error(jumps, flow) < tolerance:
            return flow / rate_out / (flow / rate_out).sum()
        scaled = sp.csr_array(sp.diags_array(1 / flow) @ reverse @ sp.diags_array(flow))
        flow = flow * _ratio_to_truth(scaled, int(flow.argmax()))
    return None


def _ratio_to_truth(scaled: sp.csr_array, anchor: int) -> np.ndarray:
    """Solves `x = scaled x` with `x[anchor] = 1`, as far as one round of iterations gets."""
    n = scaled.shape[0]

    def apply(unknown: np.ndarray) -> np.ndarray:
        change = unknown.copy()
        change[anchor] = 0
        return change - scaled @ change + unknown[anchor]

    excess = scaled.sum(axis=1) - 1
    size = np.linalg.norm(excess)
    operator = linalg.LinearOperator((n, n), apply, dtype=float)
    with np.errstate(all="ignore"):
        change, _ = linalg.bicgstab(
            operator, excess / size, rtol=1e-9, maxiter=150, M=_gauss_seidel(scaled)
        )
    change[anchor] = 0
    return np.maximum(np.abs(1 + size * change), 1e-12) if np.isfinite(change).all() else np.ones(n)


def _regrouping(jumps: sp.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Rebalances groups of states joined only by weak links, which no residual would notice."""
    strong = sp.csr_array(jumps.multiply(jumps >= _WEAK_LINK))
    group, closed = closed_classes(strong)
    if len(closed) < 2:
        return lambda flow: flow
    member = sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))

    def regroup(flow: np.ndarray) -> np.ndarray:
        share = flow / (flow @ member)[group]
        between = sp.csr_array(member.T @ sp.diags_array(share) @ jumps @ member)
        return np.maximum(share * eliminate(between, 0, np.inf)[1][group], _NEGLIGIBLE)

    return regroup
