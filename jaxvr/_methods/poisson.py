"""Controls from an approximate solution of Poisson's equation."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxvr._engine.plan import Channel, Plan
from jaxvr._errors import ModelError
from jaxvr._methods.base import Control
from jaxvr._methods.drift import EventDrift, PolynomialDrift, TableDrift, TableSurprise
from jaxvr._methods.features import FeatureMap, Features, Monomials, Polynomial, as_features
from jaxvr._methods.neural import Neural
from jaxvr._models.base import Inner, Meter, is_traced
from jaxvr._models.event import EventModel
from jaxvr._models.finite import FiniteChain


class PoissonControl(Control):
    """The control `Pg - g`, or `Qg` in continuous time, which has mean zero for any `g`.

    It removes all variance when `g` solves Poisson's equation `Qg = r - f`. `g` is a vector (on a
    finite chain), a function `g(x, args)`, `Polynomial`, `Basis` or `Neural`. Under
    `FiniteHorizon` the control is `g(X') - Pg(X)`.
    """

    g: Any
    works_in_transient: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if isinstance(self.g, Polynomial) and self.g.degree == 0:
            raise ModelError("A constant has no drift. Use Polynomial(1) or higher.")

    @property
    def pure(self) -> bool:  # type: ignore[override]
        return not isinstance(self.g, Neural)

    def columns(self, plan: Plan, channel: Channel) -> Sequence[Meter]:
        if isinstance(plan.model, FiniteChain):
            return [self._on_chain(plan, plan.model)]
        model = self.require(plan, EventModel, "a finite chain or an EventModel", "NoiseControl")
        if isinstance(self.g, Neural):
            self.require_steady(plan)
            quadratic = _drift(Polynomial(2).on(plan), model)
            return [quadratic, _drift(self.g.trained(plan, channel, model, quadratic), model)]
        if not (callable(self.g) or isinstance(self.g, Features)):
            raise ModelError(
                "On an EventModel, g is a function g(x, args), Polynomial, Basis or Neural."
            )
        features = as_features(self.g).on(plan)
        return [
            _drift(features, model)
            if plan.steady
            else Inner(EventDrift(features, model.known_jumps(), True))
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


def _drift(features: FeatureMap, model: EventModel) -> Meter:
    if isinstance(features, Monomials):
        lower = Monomials(features.mean, features.scale, features.degree - 1)
        return PolynomialDrift(lower, model.known_jumps())
    return EventDrift(features, model.known_jumps())
