"""What lies behind a reading, in the one form that every check takes."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxvr._checks.scouts import Report
from jaxvr._engine.plan import Channel, Plan, Sample

RARE_ADVICE = (
    "Run longer; for a rare event use Splitting, with an importance function that grows as the "
    "event nears."
)
NO_VARIANCE = (
    "The reward did not vary, so its error is unknown: too few events were seen, if any can "
    f"happen. {RARE_ADVICE}"
)


@dataclasses.dataclass(frozen=True)
class Simulated:
    """The run behind the average of one reward."""

    plan: Plan
    channel: Channel
    sample: Sample
    # From sums of the plan's process to each unit's error, with the controls and without.
    residual_of: Callable[[np.ndarray], np.ndarray]
    raw_residual_of: Callable[[np.ndarray], np.ndarray]
    denominator: np.ndarray
    raw_ratio: float

    @property
    def scouts(self) -> Report | None:
        return self.sample.scouts

    @property
    def place(self) -> int:
        """Of this reward among the plan's."""
        return [channel.name for channel in self.plan.channels].index(self.channel.name)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Each unit's share of a reading's error, and whatever else its source can show."""

    residual: np.ndarray
    raw_residual: np.ndarray | None = None  # the same without controls, if there are any
    pieces: np.ndarray | None = None  # the raw residuals of finer units, if the units are few
    if_flat: str | None = NO_VARIANCE  # what to say if nothing varied; None if that is certain
    series: list[np.ndarray] | None = None  # recorded output, after its warm-up
    simulated: Simulated | None = None

    @property
    def raw(self) -> np.ndarray:
        return self.residual if self.raw_residual is None else self.raw_residual
