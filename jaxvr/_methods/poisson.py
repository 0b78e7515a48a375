"""Controls from an approximate solution of Poisson's equation."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxvr._engine.plan import Channel, Plan
from jaxvr._errors import ModelError
from jaxvr._methods import rich_control
from jaxvr._methods.base import Control
from jaxvr._methods.drift import (
    EventDrift,
    PolynomialDrift,
    TableDrift,
    TableSurprise,
    least_chance,
)
from jaxvr._methods.features import FeatureMap, Features, Monomials, Polynomial, as_features
from jaxvr._methods.neural import Neural
from jaxvr._methods.rich import RichFeatures, Unfitted
from jaxvr._models.base import Inner, Meter, is_traced
from jaxvr._models.event import EventModel
from jaxvr._models.finite import FiniteChain


class PoissonControl(Control):
    """The control `Pg - g`, or `Qg` in continuous time, which has mean zero for any `g`.

    It removes all variance when `g` solves Poisson's equation `Qg = r - f`. In steady state it is
    read only at kept states, with a gap that is chosen on held-out paths. Under `FiniteHorizon`
    the control is `g(X') - Pg(X)`, at every step.

    Args:
        g: a vector (on a finite chain), a function `g(x, args)`, `Polynomial`, `RootPolynomial`,
            `Pairs`, `Basis` or `Neural`. On a step model with declared noise of up to 3 numbers,
            `RootPolynomial` works from stratified draws of that noise.

    Example:
        `vr.estimate(model, reward, method=vr.PoissonControl(lambda x, args: x.sum() ** 2))`
    """

    g: Any
    works_in_transient: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if isinstance(self.g, Polynomial) and self.g.degree == 0:
            raise ModelError("A constant has no drift. Use Polynomial(1) or higher.")

    @property
    def suits_any_reward(self) -> bool:  # type: ignore[override]
        return not isinstance(self.g, Neural)

    @property
    def pure(self) -> bool:  # type: ignore[override]
        return not isinstance(self.g, Neural | RichFeatures)

    def prepare(self, plan: Plan) -> Plan:
        if not isinstance(self.g, RichFeatures) or plan.fit != "pilot":
            return super().prepare(plan)
        self._require_successors(plan)

        @functools.cache
        def choice() -> rich_control.Choice:
            if (found := rich_control.search(self.g, plan)) is None:
                raise ModelError(f"{self} was not finite on the pilot's states. Use Crude.")
            return found

        return rich_control.adopt(self.g, plan, choice)

    def _require_successors(self, plan: Plan) -> None:
        name = type(self.g).__name__
        if plan.is_timed:
            raise ModelError(
                f"{name} is for the steady state. With FiniteHorizon, or a Schedule in continuous "
                "time, use Polynomial."
            )
        if plan.model.successors() is None:
            raise ModelError(
                f"{name} needs an EventModel, or a StepModel with declared noise of up to 3 "
                "numbers. Use Auto, which knows what else suits this model."
            )
        if plan.for_gradient and not isinstance(plan.model, EventModel):
            raise ModelError("For the gradient of a step model, use Auto or NoiseControl.")

    def columns(self, plan: Plan, channel: Channel) -> Sequence[Meter]:
        if isinstance(self.g, RichFeatures):
            self._require_successors(plan)
            return [Unfitted(rich_control.family_of(self.g, plan), least_chance(plan))]
        if isinstance(plan.model, FiniteChain):
            return [self._on_chain(plan, plan.model)]
        model = self.require(plan, EventModel, "a finite chain or an EventModel", "NoiseControl")
        if isinstance(self.g, Neural):
            self.require_steady(plan)
            quadratic = _drift(Polynomial(2).on(plan), plan)
            return [quadratic, _drift(self.g.trained(plan, channel, model, quadratic), plan)]
        if not (callable(self.g) or isinstance(self.g, Features)):
            raise ModelError(
                "On an EventModel, g is a function g(x, args), Polynomial, Basis or Neural."
            )
        features = as_features(self.g).on(plan)
        return [
            Inner(EventDrift(features, model.known_jumps(), True, least_chance(plan)))
            if plan.is_timed
            else _drift(features, plan)
        ]

    def _on_chain(self, plan: Plan, chain: FiniteChain) -> Meter:
        if isinstance(self.g, Neural):
            raise ModelError(
                "Neural needs an EventModel. On a finite chain use Auto, which solves it."
            )
        if isinstance(self.g, Polynomial):
            middle = np.array([chain.n / 2])
            g = Monomials(middle, middle, self.g.degree)(jnp.arange(chain.n))[1:]
        elif isinstance(self.g, Features):
            g = self.g.on(plan)(jnp.arange(chain.n))
        else:
            g = chain.tabulate("g", self.g)[None]
        drift = TableDrift(chain, g if is_traced(g) else np.asarray(g))
        return drift if plan.steady else Inner(TableSurprise(drift.g, drift.g + drift.values))


def _drift(features: FeatureMap, plan: Plan) -> Meter:
    assert isinstance(plan.model, EventModel)
    jumps, least = plan.model.known_jumps(), least_chance(plan)
    if isinstance(features, Monomials) and plan.model.leaps is None:
        lower = Monomials(features.mean, features.scale, features.degree - 1)
        return PolynomialDrift(lower, jumps, least)
    return EventDrift(features, jumps, least=least)
