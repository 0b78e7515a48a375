"""Exact answers on finite chains."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvr._api.driver import check_model
from jaxvr._engine.job import Job
from jaxvr._engine.plan import Plan
from jaxvr._engine.pure import warn_if_single_precision
from jaxvr._errors import EstimateWarning, ModelError
from jaxvr._linalg.implicit import differentiable_law, differentiable_poisson
from jaxvr._linalg.regression import cancelling_weights, norm
from jaxvr._linalg.solver import solver
from jaxvr._linalg.variance import increments, long_run_ratio, with_ages
from jaxvr._methods.base import Crude, Exact, as_method, gain
from jaxvr._models.base import is_traced
from jaxvr._models.finite import FiniteChain

_CRUDE = Crude()


def _finite(model: Any, what: str) -> FiniteChain:
    if not isinstance(check_model(model), FiniteChain):
        raise ModelError(
            f"{what} needs a finite chain, not a {type(model).__name__}. Use estimate."
        )
    if not is_traced(model) and (caveat := model.check_steady_state()):
        warnings.warn(caveat, EstimateWarning, stacklevel=3)
    return model


def exact(model: FiniteChain, reward: Any, *, method: Any = _CRUDE) -> Any:
    """The true long-run average, and the asymptotic variance that `method` would have, as `Exact`.

    Fitted controls get their best coefficients. A dict of rewards gives a dict.

    Args:
        model: a finite chain.
        reward: as for `estimate`.
        method: the method to judge.

    Example:
        `vr.exact(*vr.zoo.mm1(), method=vr.MultipleEstimates(3)).variance_reduction`
    """
    chain, method = _finite(model, "exact"), as_method(method)
    if isinstance(reward, Mapping):
        return {name: exact(chain, each, method=method) for name, each in reward.items()}
    with jax.enable_x64():
        chain.recurrent()
        plan = Plan.crude(Job(), chain, {"reward": reward}, fit="exact")
        return method.exact(plan) or _of_controls(chain, method.prepare(plan))


def _of_controls(chain: FiniteChain, plan: Plan) -> Exact:
    (channel,) = plan.channels
    ratio = long_run_ratio(chain, channel.raw, solver(chain).law())
    crude = increments(chain, channel.raw, ratio)[0]
    left, weights = crude, np.zeros(0)
    if channel.folded is not channel.raw or channel.columns:
        lifted, (folded, *columns) = with_ages(chain, [channel.folded, *channel.columns])
        left = increments(lifted, folded, ratio)[0]
        if columns:
            controls = np.vstack([increments(lifted, meter) for meter in columns])
            weights = cancelling_weights(controls, left)[0]
            left = left + weights @ controls
    if channel.on_bottom and ratio:
        weights = -weights / ratio
    before, after = float(norm(crude)), float(norm(left))
    reduction = gain(1, (after / before) ** 2) if before else gain(0, after)
    return Exact(ratio + channel.centre, after * after, reduction, weights)


def stationary(model: FiniteChain) -> Any:
    """The long-run share of time in each state. It works under `jit`, `vmap` and `grad`.

    Args:
        model: a finite chain.

    Example:
        `vr.stationary(vr.zoo.mm1().model)`
    """
    chain = _finite(model, "stationary")
    if is_traced(chain):
        warn_if_single_precision()
    law = differentiable_law(chain) if is_traced(chain) else solver(chain).law()
    time = law * chain.durations
    return time / time.sum()


def poisson(model: FiniteChain, reward: Any) -> Any:
    """The `g` with `Qg = r - f` (in discrete time `Pg - g = r - f`) and stationary mean zero.

    `PoissonControl(g)` then leaves no variance. It works under `jit`, `vmap` and `grad`.

    Args:
        model: a finite chain.
        reward: as for `estimate`.

    Example:
        `vr.poisson(*vr.zoo.mm1())`
    """
    chain = _finite(model, "poisson")
    y, d = chain.expected(chain.meter(reward)[0]).values, chain.durations
    traced = is_traced((chain, y))
    if traced:
        warn_if_single_precision()
    law = differentiable_law(chain) if is_traced(chain) else solver(chain).law()
    centred = y - (law @ y) / (law @ d) * d
    g = differentiable_poisson(chain, centred) if traced else solver(chain).poisson(centred)
    return g - (law * d) @ g / (law @ d)
