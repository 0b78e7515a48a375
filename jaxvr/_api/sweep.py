"""`sweep`: one model at many parameter values."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvr._api.driver import drive
from jaxvr._api.estimate import request_of
from jaxvr._api.gradient import gradient
from jaxvr._checks.evidence import Evidence
from jaxvr._checks.gate import examine
from jaxvr._engine.plan import Doubt, Plan, Reading
from jaxvr._errors import ModelError
from jaxvr._gradients import lifting
from jaxvr._linalg.regression import about_ratio, norm
from jaxvr._models.base import Model
from jaxvr._questions.means import critical_value
from jaxvr._storage import tables
from jaxvr._storage.result import Estimate, announce, from_reading, named_numbers

_NEVER_PARTED = (
    "The paths of the two points never parted, so the error of their difference is unknown. Run "
    "longer, or compare points that are further apart."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """One estimate for each parameter value. It iterates as tidy rows, for pandas."""

    thetas: tuple[PyTree, ...]
    estimates: tuple[Estimate, ...]
    gradients: tuple[Estimate, ...] = ()

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, index: int) -> Estimate:
        return self.estimates[index]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.records())

    @property
    def value(self) -> np.ndarray:
        return np.array([point.value for point in self.estimates])

    @property
    def stderr(self) -> np.ndarray:
        return np.array([point.stderr for point in self.estimates])

    def difference(self, first: int, second: int) -> Estimate:
        """Point `first` less point `second`. Replications are paired, as they share randomness."""
        return announce(self._difference(first, second))

    def _difference(self, first: int, second: int) -> Estimate:
        a, b = self.estimates[first], self.estimates[second]
        reading = _difference(
            a, b, named_numbers(self.thetas[first]) == named_numbers(self.thetas[second])
        )
        made = {
            name: getattr(a, name)
            for name in ("confidence", "method", "analysis", "replications", "seed")
        }
        return from_reading(reading, steps=a.steps + b.steps, seconds=a.seconds + b.seconds, **made)

    def records(self) -> list[dict[str, Any]]:
        """One dict for each point: its parameters, its estimate, and its change from the last."""
        rows = []
        for i, (theta, point) in enumerate(zip(self.thetas, self.estimates, strict=True)):
            change = self._difference(i, i - 1) if i else None
            results = point.record() | {
                "difference": change and change.value,
                "difference_stderr": change and change.stderr,
                "difference_ok": change and change.ok,
            }
            row = {_column(name, results): x for name, x in named_numbers(theta).items()} | results
            for slope in self.gradients[i : i + 1]:
                row |= {
                    f"d_{_column(n, results)}": x for n, x in named_numbers(slope.value).items()
                }
                row |= {
                    f"d_{_column(n, results)}_stderr": x
                    for n, x in named_numbers(slope.stderr).items()
                }
            rows.append(row)
        return rows

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(self.records())

    def _shown(self) -> list[dict[str, Any]]:
        return [
            {_column(name, {}): f"{x:g}" for name, x in named_numbers(theta).items()}
            | {"interval": tables.with_error(point.value, point.half_width), "ok": point.ok}
            for theta, point in zip(self.thetas, self.estimates, strict=True)
        ]

    def __repr__(self) -> str:
        return tables.as_text(self._shown())

    def _repr_html_(self) -> str:
        return tables.as_html(self._shown())


def _difference(a: Estimate, b: Estimate, is_same_point: bool) -> Reading:
    doubts, count = tuple(map(Doubt, a.warnings + b.warnings)), len(a.totals)
    if count != len(b.totals) or count < 8 or "settled_by" in a.choices | b.choices:
        return Reading(
            a.value - b.value, a.stderr + b.stderr, a.half_width + b.half_width, doubts=doubts
        )
    one, other = (about_ratio(*p.totals.T) / p.totals[:, 1].sum() for p in (a, b))
    scatter = float(norm(one - other)) * math.sqrt(count / (count - 1))
    # What a point's error holds beyond its replications' scatter cannot cancel.
    beyond = sum(p.stderr for p, r in ((a, one), (b, other)) if p.stderr > 2 * norm(r))
    stderr = max(scatter + beyond, 1e-12 * abs(a.value - b.value))
    half_width = critical_value(a.confidence, count - 1) * stderr
    flat = bool(scatter <= 1e-9 * norm(one))
    reading = Reading(a.value - b.value, stderr, half_width, doubts=doubts, flat=flat)
    # A parameter that only shifts the reward gives a difference that rightly has no error.
    is_certain = is_same_point or beyond > 0 or abs(reading.value) > 1e-9 * abs(a.value)
    return examine(reading, Evidence(one - other, if_flat=None if is_certain else _NEVER_PARTED))


def _column(name: str, taken: Mapping[str, Any]) -> str:
    if name in taken or name[:1].isdigit():
        return f"theta.{name}"
    return name if name[:1].isidentifier() else f"theta{name}"


def sweep(
    build: Callable[[PyTree], tuple[Model, Any]],
    thetas: Any,
    *,
    gradients: bool = False,
    **options: Any,
) -> Sweep:
    """Estimate `model, reward = build(theta)` at each of `thetas`, with common random numbers.

    All points use the method and analysis chosen for the first, so they share one compilation.

    Args:
        build: a function of one value of the parameters.
        thetas: a list or array of values, or a dict of equally long lists.
        gradients: whether to add the gradient at each point.
        **options: those of `estimate`.

    Example:
        `vr.sweep(vr.zoo.mm1, [0.7, 0.8, 0.9]).difference(1, 0)`
    """
    if options.get("checkpoint") is not None:
        raise ModelError("A checkpoint holds one run. Use estimate, or a study, which resumes.")
    points, request = _listed(thetas), request_of("sweep", options)
    first: list[Plan] = []

    def prepare(plan: Plan) -> Plan:
        first.append(request.method.prepare(plan))
        return first[-1]

    estimates = []
    with jax.enable_x64():
        make = lifting.built if lifting.tracing_error(build, points[0]) else lifting.lifted
        pairs = [make(build, theta) for theta in points]
    for model, reward in pairs:
        if isinstance(reward, Mapping):
            raise ModelError("sweep takes one reward. Call it once for each.")
        estimates.append(announce(drive(model, {"reward": reward}, request, prepare)["reward"]))
        plan = first.pop()
        request.method = plan.job.method or request.method
        if estimates[-1].analysis:
            request.analysis = request.analysis.chosen(plan)
    slopes = [gradient(build, theta, **options) for theta in points] if gradients else []
    return Sweep(tuple(points), tuple(estimates), tuple(slopes))


def _listed(thetas: Any) -> list[PyTree]:
    try:
        if isinstance(thetas, Mapping):
            thetas = [
                dict(zip(thetas, row, strict=True)) for row in zip(*thetas.values(), strict=True)
            ]
        points = [jax.tree.map(lambda leaf: np.asarray(leaf)[()], theta) for theta in thetas]
    except (TypeError, ValueError):
        points = []
    if not points:
        raise ModelError(
            "thetas must be a list of parameter values, or a dict of equally long lists."
        )
    return points
