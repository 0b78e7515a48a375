"""What an analysis is."""

import abc
from typing import Any

import equinox as eqx
import numpy as np

from jaxvr._analysis.collector import Collector
from jaxvr._analysis.steady import steady_source
from jaxvr._engine.job import Job
from jaxvr._engine.plan import Plan, Reading, Sampler
from jaxvr._errors import ModelError
from jaxvr._models.base import Model


class Analysis(eqx.Module):
    """How paths become an estimate with an error bar."""

    @property
    def horizon(self) -> Any:
        """Itself if it is a `FiniteHorizon`, and None in steady state."""
        return None

    @property
    def uses_cycles(self) -> bool:
        """Whether it is sure to cut the paths into cycles."""
        return False

    def source(self, job: Job, model: Model, near: Model | None = None) -> Collector:
        """What the questions are put to."""
        return model.own_source(job, None) or steady_source(job, model, near)

    def plan(self, job: Job, model: Model, rewards: dict[str, Any]) -> Plan:
        """The crude plan, before a method improves it."""
        return self.source(job, model).plan(rewards)

    def chosen(self, plan: Plan) -> "Analysis":
        """The analysis to use and to record, now that the plan is known."""
        return self

    @abc.abstractmethod
    def sampler(self, plan: Plan) -> Sampler:
        """Start the main run."""

    def of_series(self, series: list[np.ndarray], confidence: float) -> Reading:
        """The same analysis of recorded output, which has one array for each run."""
        raise ModelError(
            f"{type(self).__name__} needs a model. For recorded output use BatchMeans, "
            "Replications or Regenerative."
        )
