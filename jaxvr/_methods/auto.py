"""The default method: whatever is predicted to reach the precision first."""

from typing import ClassVar

from jaxvr._engine.plan import Plan
from jaxvr._methods import auto_controls, auto_finite
from jaxvr._methods.base import Crude, Method
from jaxvr._models.finite import FiniteChain


class Auto(Method):
    """Chooses a method, and records which and why in the result's `choices`.

    On a finite chain it solves Poisson's equation as far as a share of the time allows, stops if
    the bounds are tight enough, and otherwise simulates what is left. On other models it picks a
    polynomial control and its degree by predicted time, or `Crude` where none pays.
    """

    differentiable: ClassVar[bool] = True

    def prepare(self, plan: Plan) -> Plan:
        if not plan.steady:
            plan.job.method = Crude()
            plan.job.choices["why"] = "Auto uses no control on a finite horizon."
            return plan
        if isinstance(plan.model, FiniteChain):
            return auto_finite.prepare(plan, plan.model)
        return auto_controls.prepare(plan)
