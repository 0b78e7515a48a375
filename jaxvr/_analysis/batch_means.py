"""Batch means: a few long runs, each cut into nearly independent pieces."""

import numpy as np

from jaxvr._analysis import series as recorded
from jaxvr._analysis.base import Analysis
from jaxvr._analysis.replications import WindowSampler
from jaxvr._checks.correlation import Batching
from jaxvr._engine.plan import Doubt, Plan, Reading, Sample, Sampler
from jaxvr._errors import ModelError, whole

_USUAL_RUNS = 8
_CELLS = 192  # marks in each run; batches are made of whole cells
_MOST_MARKS = 2**22


class BatchMeans(Analysis):
    """The variance of the mean, from the scatter of the means of batches.

    `batches` fixes their number in each run. With `None` both their number and their length
    grow with the run. `overlap` uses every window of a batch's length. `lugsail` offsets the
    downward bias of short batches; `None` uses it when batches are still correlated.
    """

    batches: int | None
    overlap: bool
    warmup: int | None
    lugsail: bool | None

    def __init__(
        self,
        batches: int | None = None,
        overlap: bool = False,
        warmup: int | None = None,
        *,
        lugsail: bool | None = None,
    ) -> None:
        self.batches = None if batches is None else whole("batches", batches, 2, 10**6)
        self.overlap, self.lugsail = bool(overlap), lugsail
        self.warmup = None if warmup is None else whole("warmup", warmup)

    @property
    def _batching(self) -> Batching:
        return Batching(self.batches, self.overlap, self.lugsail)

    def sampler(self, plan: Plan) -> Sampler:
        return _BatchSampler(plan, self.warmup, self._batching)

    def of_series(self, series: np.ndarray, confidence: float) -> Reading:
        return recorded.batch_means(series, self._batching, self.warmup, confidence)


class _BatchSampler(WindowSampler):
    def __init__(self, plan: Plan, warmup: int | None, batching: Batching) -> None:
        runs, batches = plan.job.lanes(_USUAL_RUNS), batching.batches or 8
        if runs * batches > _MOST_MARKS:
            raise ModelError(f"Replications times batches must be at most {_MOST_MARKS:,}.")
        super().__init__(plan, warmup, runs)
        self.batching = batching
        self.cells = batches * max(min(_CELLS, 2**11 // runs) // batches, 3 if runs < 2**16 else 1)

    def shortest(self) -> int:
        return 16 * super().shortest()

    def stops(self, steps: int) -> list[int]:
        return (self.warmup + np.arange(self.cells + 1) * steps // self.cells).tolist()

    def sample(self, first: int, totals: np.ndarray) -> Sample:
        marks = np.array(sorted(step for step in self.trail if step >= first))
        ideal = first + np.arange(self.cells + 1) * (marks[-1] - first) // self.cells
        ends = np.unique(marks[np.rint(np.interp(ideal, marks, np.arange(len(marks)))).astype(int)])
        for step in set(marks.tolist()) - set(ends.tolist()):
            if step.bit_count() > 1:
                del self.trail[step]
        marked = self.run.gathered(np.stack([self.trail[step].sums for step in ends], axis=1))
        cells = np.diff(marked.swapaxes(1, 2))
        steps = int(marks[-1] - first)

        def spread(residual: np.ndarray) -> tuple[float, float]:
            return self.batching.spread(residual.reshape(self.replications, -1), steps)[:2]

        doubts = self.doubts()
        for row in self.trail.watched:
            residual = cells[row] - cells[row].sum() / cells[0].sum() * cells[0]
            if np.abs(residual).max() > 1e-9 * np.abs(cells[row]).max():
                warning = self.batching.spread(residual, steps).warning
                doubts += (Doubt(warning),) if warning else ()
        units = cells.reshape(len(cells), -1)
        return Sample(units, totals, steps * self.replications, doubts, spread=spread)
