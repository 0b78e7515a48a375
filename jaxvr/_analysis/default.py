"""The analysis that is used when none is named."""

import equinox as eqx

from jaxvr._analysis.base import Analysis
from jaxvr._analysis.batch_means import BatchMeans
from jaxvr._analysis.regenerative import Regenerative
from jaxvr._analysis.replications import Replications
from jaxvr._engine.plan import FREQUENT, Plan, Sampler

_FEW_REPLICATIONS = 8


class Automatic(Analysis):
    """Cycles where a frequent state is known, as they have no start-up bias; else replications."""

    needs_cycles: bool = eqx.field(static=True, default=False)

    @property
    def uses_cycles(self) -> bool:
        return self.needs_cycles

    def chosen(self, plan: Plan) -> Analysis:
        frequent = (
            plan.known_return_share() >= FREQUENT if plan.regenerates is None else plan.regenerates
        )
        if self.needs_cycles or frequent:
            return Regenerative()
        return Replications() if plan.job.lanes() >= _FEW_REPLICATIONS else BatchMeans()

    def sampler(self, plan: Plan) -> Sampler:
        return self.chosen(plan).sampler(plan)
