"""The stationary law of a chain that would fill in, with its small chances accurate too."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from jaxvr._linalg import krylov
from jaxvr._linalg.elimination import eliminate, off_diagonal
from jaxvr._linalg.multigrid import NEGLIGIBLE, Grouping
from jaxvr._models.structure import closed_classes

_MOST_MERGINGS, _MOST_NEWTON_STEPS = 60, 40
_ABOUT_RIGHT = 0.3  # the most that a merging changes the log of a flow
_WEAK_LINK = 1e-4
_NEWTON_RESIDUAL = 1e-6


def balance_error(matrix: sp.csr_array, law: np.ndarray) -> float:
    """The worst gap between a state's inflow and its outflow, relative to them."""
    rates = off_diagonal(matrix)
    inflow, outflow = law @ rates, law * rates.sum(axis=1)
    return float(np.max(np.abs(inflow - outflow) / np.maximum(inflow + outflow, 1e60 * NEGLIGIBLE)))


def stationary_law(matrix: sp.csr_array, tolerance: float) -> np.ndarray | None:
    """The law of an irreducible chain, with every state's flows balanced to `tolerance`.

    Merging states gets every flow's size about right, and Newton's steps then get its digits.
    """
    jumps, rate_out = krylov.as_jumps(matrix)
    reverse, forwards, backwards = sp.csr_array(jumps.T), Grouping(), Grouping()
    regroup, flow = _regrouping(jumps), np.ones(len(rate_out))
    for _ in range(_MOST_MERGINGS):
        before, flow = flow, forwards.improved_law(jumps, flow)
        if np.ptp(np.log(flow) - np.log(before)) < _ABOUT_RIGHT:
            break
    for _ in range(_MOST_NEWTON_STEPS):
        flow = regroup(flow)
        if balance_error(jumps, flow) < tolerance:
            return flow / rate_out / (flow / rate_out).sum()
        flow = _newton_step(reverse, flow, backwards)
    return None


def _newton_step(reverse: sp.csr_array, flow: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Its equations are Poisson's, for the chain run backwards and the log of each imbalance."""
    inflow = np.maximum(reverse @ flow, np.finfo(float).tiny)
    backwards = sp.csr_array(sp.diags_array(1 / inflow) @ reverse @ sp.diags_array(flow))
    imbalance, change = np.log(inflow / flow), np.zeros(len(flow))
    for part, left in krylov.corrections(
        backwards, imbalance, np.ones(len(flow)), int(flow.argmax()), grouping, flow
    ):
        change += part
        if left < _NEWTON_RESIDUAL:
            break
    # Far from the top the change is large, and adding it to a logarithm would lose digits.
    top = np.argmax(np.log(flow) + change)
    factor = np.exp(np.minimum(change - change[top], -np.log(NEGLIGIBLE)))
    return np.maximum(flow / flow[top] * factor, NEGLIGIBLE)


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
        return np.maximum(share * eliminate(between, 0, np.inf)[1][group], NEGLIGIBLE)

    return regroup
