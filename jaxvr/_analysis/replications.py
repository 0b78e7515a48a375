"""Independent replications, each with its start deleted."""

import math

import numpy as np

from jaxvr._analysis import series as recorded
from jaxvr._analysis.base import Analysis
from jaxvr._engine.plan import Doubt, Plan, Reading, Sample, Sampler
from jaxvr._engine.run import Run
from jaxvr._engine.trail import SHORTEST, Mark, Trail
from jaxvr._errors import ModelError, whole
from jaxvr._questions.ratio import read_plan
from jaxvr._random import Phase

_ENOUGH_TO_TEST = 256  # replications; fewer take their warm-up from the pilot
_LONGEST_UNTIMED = 2**16
_SURELY_DRIFTING = 4.0

OVERLOADED = Doubt(
    "The state grows without bound: the model is overloaded or unstable, and has no long-run "
    "average. Lower its load, or ask about a FiniteHorizon.",
    curable=False,
)
UNSETTLED = Doubt(
    "The replications were still drifting, so the start biases the estimate. The model mixes "
    "slowly or is overloaded: run longer, or start it nearer its steady state."
)
SHORT_WARMUP = Doubt(
    "The replications were still drifting after the warm-up, which biases the estimate. Lengthen "
    "it or leave it to jaxvr (warmup=None), and check that the model is not overloaded."
)


class Replications(Analysis):
    """The ratio of sums pooled over replications, after `warmup` steps of each.

    With `warmup=None` it doubles until early and late windows agree, and grows with the run.
    """

    warmup: int | None

    def __init__(self, warmup: int | None = None) -> None:
        self.warmup = None if warmup is None else whole("warmup", warmup)

    def sampler(self, plan: Plan) -> Sampler:
        if plan.job.lanes() < 2:
            raise ModelError("Replications needs at least 2 of them. For one, use BatchMeans.")
        return WindowSampler(plan, self.warmup, plan.job.lanes())

    def of_series(self, series: np.ndarray, confidence: float) -> Reading:
        return recorded.replication_deletion(series, self.warmup, confidence)


class WindowSampler(Sampler):
    """Keeps the steps from `warmup` on."""

    kind = "windows"

    def __init__(self, plan: Plan, warmup: int | None, replications: int) -> None:
        self.plan, self.job, self.replications = plan, plan.job, replications
        self.automatic, self.settled = warmup is None, warmup is not None
        self.warmup = SHORTEST if warmup is None else warmup
        self.testable = replications >= _ENOUGH_TO_TEST
        self.run = Run(self.job, plan.process, replications, Phase.MAIN)
        if self.automatic:
            self.run.stagger(plan.model.stagger())
            if not self.testable:
                self.warmup = plan.pilot.warmup << plan.slowdown.bit_length()
        if self.warmup < plan.least_warmup:
            self.warmup = 1 << (plan.least_warmup - 1).bit_length()
        self.trail = Trail(self.run, plan.watched_rows())

    def shortest(self) -> int:
        self._warm_up(math.inf)
        return max(self.warmup, 256)

    def extend(self, steps: int) -> None:
        longest = math.inf if self.job.length is None else max(_LONGEST_UNTIMED, 4 * steps)
        while self.automatic and self.warmup * 16 < steps and not self.job.expired():
            self.warmup *= 2
        while True:
            self._warm_up(longest)
            if self.stuck:
                steps = min(steps, self.warmup)
            end = self.warmup + steps
            arrived = self.trail.walk_to(end, self.warmup, *self.stops(steps))
            self.length = self.run.clock - self.warmup
            if not (arrived and self.automatic and self.settled and self._drifting()):
                return
            if self.warmup >= longest or self.job.expired():
                return
            self.warmup, self.settled = 2 * self.warmup, False

    def stops(self, steps: int) -> list[int]:
        """Where to mark a run that keeps `steps` steps."""
        return [self.warmup + steps // 4 * 2]

    def _warm_up(self, longest: float) -> None:
        while not (self.settled or self.stuck):
            if not self.trail.walk_to(self.warmup):
                return
            self.trail.forget_before(self.warmup // 4)
            self.settled = self.trail.settled(self.warmup)
            self.stuck = not self.settled and self.trail.exploding(self.warmup)
            if not self.testable and self.trail.drift(*self._quarters()) < self._threshold():
                self.settled = not self.stuck
            if self.settled or self.stuck or self.warmup >= longest or self.job.expired():
                return
            self.warmup *= 2

    def _quarters(self) -> tuple[int, int, int]:
        return self.warmup // 4, self.warmup // 2, self.warmup

    def _threshold(self) -> float:
        """A score that chance seldom reaches, even with few replications."""
        if self.replications < 8:
            return math.inf
        return _SURELY_DRIFTING * (1 + 8 / self.replications)

    def _first_kept(self) -> int:
        """The warm-up, unless time ran out before it ended."""
        if self.run.clock > self.warmup and self.warmup in self.trail:
            return self.warmup
        return max(step for step in self.trail if step <= self.run.clock // 2)

    def _drifting(self) -> bool:
        first, last = self._first_kept(), self.run.clock
        # Windows of even length, since most jump chains have period 2.
        inner = [step for step in self.trail if first < step < last and (step - first) % 2 == 0]
        if not inner:
            return False
        middle = min(inner, key=lambda step: abs(2 * step - first - last))
        if self.automatic:
            return self.trail.drift(first, middle, last) > self._threshold()
        # A given warm-up is untested, and bias shows best just after it. The replications are not
        # staggered either, so a periodic model's mean state may swing by a step.
        for step in {middle, *(s for s in inner if s < middle and s.bit_count() == 1)}:
            score = self.trail.drift(first, step, last, slack=1)
            bias = score * math.sqrt((step - first) / (last - step))  # in standard errors
            if score > self._threshold() and bias > 0.5:
                return True
        return False

    def doubts(self) -> tuple[Doubt, ...]:
        if self.stuck:
            return (OVERLOADED,)
        if not self.settled or self._first_kept() != self.warmup:
            return (UNSETTLED,)
        if self._drifting():
            return (UNSETTLED if self.automatic else SHORT_WARMUP,)
        return ()

    def read(self) -> dict[str, Reading]:
        self.trail.mark()
        first = self.job.choices["warmup"] = self._first_kept()
        return read_plan(self.plan, self.sample(first, self.trail.between(first, self.run.clock)))

    def earlier(self) -> list[tuple[int, dict[str, Reading]]]:
        first, found = self._first_kept(), []
        steps = sorted(
            step for step in self.trail if first < step < self.run.clock and self.testable
        )
        for step in steps[:: len(steps) // 12 + 1]:
            sums = self.trail.between(first, step)
            sample = Sample(sums, sums, (step - first) * self.replications, examined=False)
            found.append((step * self.replications, read_plan(self.plan, sample)))
        return found

    def sample(self, first: int, totals: np.ndarray) -> Sample:
        return Sample(totals, totals, (self.run.clock - first) * self.replications, self.doubts())

    def steps(self) -> int:
        return self.run.steps()

    def save(self) -> dict[str, np.ndarray]:
        sums, probes = map(np.array, zip(*self.trail.values(), strict=True))
        return self.run.save() | {
            "counts": np.array([self.warmup, self.settled, self.stuck]),
            "marks": np.array(list(self.trail)),
            "marked sums": self.run.gathered(sums),
            "marked probes": self.run.gathered(probes),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self.run.restore(saved)
        self.warmup, settled, stuck = saved["counts"].tolist()
        self.settled, self.stuck = bool(settled), bool(stuck)
        marks = map(Mark, self.run.own(saved["marked sums"]), self.run.own(saved["marked probes"]))
        self.trail.clear()
        self.trail.update(zip(saved["marks"].tolist(), marks, strict=True))
        self.length = max(self.run.clock - self.warmup, 0)
