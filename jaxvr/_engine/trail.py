"""Finding when replications have forgotten their start.

The sums are kept at steps that double. Early windows are tested against late ones across the
replications, so the test is as sharp as the estimate that it protects.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._engine.run import Run

SHORTEST = 64
_EXPLODED_BY = 2**16


class Mark(NamedTuple):
    """This host's replications at one step."""

    sums: np.ndarray
    probes: np.ndarray


class Trail(dict[int, Mark]):
    """Marks of one run, by step. Its tests exchange only a few means between hosts."""

    def __init__(self, run: Run, watched: list[int]) -> None:
        super().__init__()
        self.run, self.watched, self._probes = run, watched, run.process.dynamics.probes
        self.mark()

    def mark(self) -> None:
        """Keep the present."""
        sums, probes = self.run.own_sums(), self._probes(self.run.lanes.state)
        self[self.run.clock] = Mark(sums, sums[:0] if probes is None else probes)

    def walk_to(self, clock: int, *stops: int, share: float = 1.0) -> bool:
        """Advance, with a mark at each power of two and each of `stops`, and at the end."""
        powers = (1 << k for k in range(SHORTEST.bit_length() - 3, clock.bit_length()))
        for stop in sorted({*powers, *stops, clock}):
            if self.run.clock <= stop <= clock and stop not in self:
                arrived = self.run.advance_to(stop, share)
                self.mark()
                if not arrived:
                    return False
        return True

    def forget_before(self, clock: int) -> None:
        for step in [step for step in self if 0 < step < clock]:
            del self[step]

    def between(self, first: int, last: int) -> np.ndarray:
        """The sums from one mark to another, for the replications of all hosts."""
        return self.run.gathered(self[last].sums - self[first].sums)

    def drift(self, first: int, middle: int, last: int, slack: float = 0.0) -> float:
        """The sharpest difference between two windows, in standard errors.

        It is lowered by what the largest of that many scores would be by chance. The mean state
        may differ by `slack`.
        """
        mean, early = self.run.mean, self._window(first, middle)
        early_mean, early_residual = self._ratios(early)
        late_mean, late_residual = self._ratios(self._window(middle, last))
        sizes = mean(np.abs(early))
        change = self[last].probes - self[middle].probes
        moved = mean(change)
        gaps = np.concatenate([late_mean - early_mean, np.maximum(np.abs(moved) - slack, 0)])
        scatter = np.vstack([late_residual - early_residual, change - moved[:, None]])
        floor = np.pad(1e-11 * sizes[:-1] / (sizes[-1] or 1.0), (0, len(change))) + 1e-300
        errors = self._scaled(scatter)[1] / np.sqrt(self.run.count) + floor
        with np.errstate(over="ignore"):
            return float(
                np.max(np.abs(gaps) / errors, initial=0) - 0.35 * np.log(max(len(gaps), 1))
            )

    def memory(self, first: int, middle: int, last: int) -> float:
        """The greatest correlation between two windows of the same replication."""
        pairs = [self._ratios(self._window(*ends))[1] for ends in ((first, middle), (middle, last))]
        level = np.abs(self._ratios(self._window(first, last))[0])[:, None]
        early, late = (self._scaled(np.where(np.abs(r) > 1e-9 * level, r, 0))[0] for r in pairs)
        return float(np.max(self.run.mean(early * late), initial=0))

    def settled(self, warmup: int) -> bool:
        """Whether the steps before `warmup` already show a steady state."""
        ends = (warmup // 4, warmup // 2, warmup)
        return self.drift(*ends) < 2.5 and self.memory(*ends) < 0.2 + 2 / np.sqrt(self.run.count)

    def exploding(self, warmup: int) -> bool:
        """Whether some part of the state grows in step with time, in all replications alike."""
        if warmup < _EXPLODED_BY:
            return False
        half, now = (self[step].probes - self[0].probes for step in (warmup // 2, warmup))
        before, mean = self.run.mean(half), self.run.mean(now)
        deviation = self._scaled(now - mean[:, None])[1]
        return bool((np.abs(mean) > np.maximum(1.8 * np.abs(before), 2 * deviation)).any())

    def _window(self, first: int, last: int) -> np.ndarray:
        """The watched sums, the number of steps, and last the duration."""
        sums = self[last].sums - self[first].sums
        return np.vstack([sums[self.watched], np.full_like(sums[:1], last - first), sums[:1]])

    def _ratios(self, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pooled ratios of the rows to the last row, and each replication's residual."""
        means = self.run.mean(window)
        duration = means[-1] or 1.0
        ratios = means[:-1] / duration
        return ratios, (window[:-1] - ratios[:, None] * window[-1]) / duration

    def _scaled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows over their root mean squares, and those. Squaring the rows might overflow."""
        size = self.run.mean(np.abs(rows)) + 1e-300
        size *= np.sqrt(self.run.mean((rows / size[:, None]) ** 2))
        return rows / (size[:, None] + 1e-300), size
