"""What a method is. Most supply controls: columns whose long-run mean is zero."""

import abc
import dataclasses
import inspect
import math
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np

from jaxvr._engine.plan import Channel, Plan
from jaxvr._errors import ModelError
from jaxvr._methods.fitting import fit_on_pilot
from jaxvr._methods.thinning import thinned
from jaxvr._models.base import Meter, Model
from jaxvr._models.finite import FiniteChain

M = TypeVar("M", bound=Model)


@dataclasses.dataclass(frozen=True)
class Exact:
    """The true answer on a finite chain, and how a method would fare.

    `variance` is asymptotic and per step: after n steps the standard error is `sqrt(variance / n)`.
    `coefficients` are the best weights of the method's controls. `labels` holds the edges, times
    or probabilities of a question, as an estimate's `choices` do.
    """

    value: Any
    variance: Any
    variance_reduction: Any
    coefficients: np.ndarray
    labels: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)


class Method(eqx.Module):
    """A way to reduce variance: it turns the crude plan into a better one."""

    differentiable: ClassVar[bool] = False  # it stays unbiased when the model's parameters move
    pure: ClassVar[bool] = False  # it can be prepared inside a JAX transformation

    @abc.abstractmethod
    def prepare(self, plan: Plan) -> Plan:
        """The plan to simulate. With `plan.fit` other than "pilot", controls stay unfitted."""

    def exact(self, plan: Plan) -> Exact | None:
        """Its exact performance, for a method that is more than controls."""
        return None

    def __repr__(self) -> str:
        return describe(self)

    def require(self, plan: Plan, kind: type[M], needs: str, instead: str) -> M:
        """The model, if it is of the `kind` that this method needs."""
        if not isinstance(plan.model, kind):
            raise ModelError(
                f"{type(self).__name__} needs {needs}, not a {type(plan.model).__name__}. "
                f"Use {instead}."
            )
        return plan.model

    def require_steady(self, plan: Plan) -> None:
        if not plan.steady:
            raise ModelError(
                f"{type(self).__name__} is valid only in steady state. With FiniteHorizon use "
                "Crude, PoissonControl or NoiseControl."
            )
        if plan.is_timed:
            raise ModelError(
                f"{type(self).__name__} cannot follow a Schedule in continuous time. Use Auto, "
                "Crude, or PoissonControl with Polynomial or your own g."
            )


class Crude(Method):
    """No variance reduction. Transition rewards are paid as they are sampled.

    Example:
        `vr.estimate(model, reward, method=vr.Crude())`
    """

    differentiable: ClassVar[bool] = True

    def prepare(self, plan: Plan) -> Plan:
        return plan


class Control(Method):
    """A method that adds zero-mean columns to each reward. Subclasses give `columns`."""

    works_in_transient: ClassVar[bool] = False  # the columns have mean zero at every step
    suits_any_reward: ClassVar[bool] = False  # the columns are the same for all, and so are shared
    gains_from_a_gap: ClassVar[bool] = True  # what it leaves changes slowly, so kept states suffice
    differentiable: ClassVar[bool] = True
    pure: ClassVar[bool] = True

    @abc.abstractmethod
    def columns(self, plan: Plan, channel: Channel) -> Sequence[Meter]:
        """Meters with long-run mean zero. Their weights are fitted."""

    def arrange(self, plan: Plan) -> Plan:
        """Check the model, and settle what all rewards share, such as the return state."""
        return plan

    def attach(self, plan: Plan, channel: Channel) -> Channel:
        columns = (*channel.columns, *self.columns(plan, channel))
        return dataclasses.replace(channel, columns=columns)

    def attached(self, plan: Plan) -> Plan:
        """The plan with this method's columns, not yet fitted."""
        if not self.works_in_transient:
            self.require_steady(plan)
        plan = self.arrange(plan)
        plan = plan.each(lambda channel: _with_expected_reward(plan, channel))
        if not self.suits_any_reward:
            return plan.each(lambda channel: self.attach(plan, channel))
        shared = self.columns(plan, plan.channels[0])
        return plan.each(lambda c: dataclasses.replace(c, columns=(*c.columns, *shared)))

    def prepare(self, plan: Plan) -> Plan:
        return _fitted(self.attached(plan), self.gains_from_a_gap)


def _fitted(plan: Plan, with_a_gap: bool) -> Plan:
    plan = fit_on_pilot(plan)
    return thinned(plan) if with_a_gap else plan


def _with_expected_reward(plan: Plan, channel: Channel) -> Channel:
    """Pay a transition reward's mean, which the matrix gives for free."""
    if isinstance(plan.model, FiniteChain) and plan.steady:
        return dataclasses.replace(channel, base=plan.model.expected(channel.base))
    return channel


class Together(Method):
    """Several control methods, fitted jointly."""

    parts: tuple[Control, ...]

    @property
    def differentiable(self) -> bool:  # type: ignore[override]
        return all(part.differentiable for part in self.parts)

    @property
    def pure(self) -> bool:  # type: ignore[override]
        return all(part.pure for part in self.parts)

    def attached(self, plan: Plan) -> Plan:
        # Parts that name a return state go first, so that the others adopt it.
        for part in sorted(self.parts, key=lambda p: getattr(p, "return_state", None) is None):
            plan = part.arrange(plan)
        for part in self.parts:
            plan = part.attached(plan)
        return plan

    def prepare(self, plan: Plan) -> Plan:
        return _fitted(self.attached(plan), all(part.gains_from_a_gap for part in self.parts))

    def _describe(self) -> str:
        return " + ".join(map(describe, self.parts))


def as_method(method: Any) -> Method:
    """A method, from a method or a list of controls."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, list | tuple) or not method:
        hint = (
            f"{method.__name__}()" if isinstance(method, type) else "vr.Auto() or vr.Smoothing(2)"
        )
        raise ModelError(
            f"method must be a method such as {hint}, or a list of them, not {method!r}."
        )
    parts = [part for part in map(as_method, method) if not isinstance(part, Crude)]
    if len(parts) < 2:
        return parts[0] if parts else Crude()
    for part in parts:
        if not isinstance(part, Control):
            raise ModelError(
                f"{type(part).__name__} cannot be combined with others. Use it alone, or list "
                "controls such as MultipleEstimates and InternalControl."
            )
    return Together(tuple(part for part in parts if isinstance(part, Control)))


def describe(part: Any) -> str:
    """A part as a user would write it, on one line, without its defaults or its arrays."""
    if isinstance(part, Method) and "_describe" in vars(type(part)):
        return part._describe()  # type: ignore[attr-defined]
    if callable(part):
        return getattr(part, "__name__", "...")
    if not isinstance(part, eqx.Module):
        return (
            repr(np.asarray(part).item() if hasattr(part, "item") else part)
            if np.shape(part) == ()
            else "..."
        )
    shown = []
    for name, parameter in inspect.signature(type(part).__init__).parameters.items():
        value = getattr(part, name, None)
        if name != "self" and value is not None and describe(value) != describe(parameter.default):
            required = parameter.default is inspect.Parameter.empty
            shown.append(describe(value) if required else f"{name}={describe(value)}")
    return f"{type(part).__name__}({', '.join(shown)})"


def gain(crude: float, variance: float) -> float:
    """One variance over another, which may be zero."""
    return float(crude / variance) if variance > 0 else math.inf if crude > 0 else 1.0
