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
    """The replications at one step."""

    sums: np.ndarray
    probes: np.ndarray


class Trail(dict[int, Mark]):
    """Marks of one run, by step."""

    def __init__(self, run: Run, watched: list[int]) -> None:
        super().__init__()
        self.run, self.watched, self._probes = run, watched, run.process.dynamics.probes
        self.mark()

    def mark(self) -> Mark:
        """Keep the present."""
        probes = self._probes(self.run.lanes.state)
        rows = np.zeros((0, self.run.count)) if probes is None else self.run.gathered(probes)
        self[self.run.clock] = Mark(self.run.sums(), rows)
        return self[self.run.clock]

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

    def drift(self, first: int, middle: int, last: int, slack: float = 0.0) -> float:
        """The sharpest difference between two windows, in standard errors.

        It is lowered by what the largest of that many scores would be by chance. The mean state
        may differ by `slack`.
        """
        early, late = self._window(first, middle), self._window(middle, last)
        early_mean, early_residual = _ratios(early)
        late_mean, late_residual = _ratios(late)
        noise = 1e-11 * (np.abs(early) / (early[-1].mean() or 1.0)).mean(axis=1)[:-1]
        change = self[last].probes - self[middle].probes
        moved = np.maximum(np.abs(change.mean(axis=1)) - slack, 0)
        gaps = np.concatenate([late_mean - early_mean, moved])
        scatter = np.vstack([late_residual - early_residual, change - change.mean(axis=1)[:, None]])
        floor = np.concatenate([noise, np.zeros(len(change))]) + 1e-300
        size = np.abs(scatter).max(axis=1) + floor
        errors = size * (scatter / size[:, None]).std(axis=1) / np.sqrt(self.run.count) + floor
        with np.errstate(over="ignore"):
            return float(
                np.max(np.abs(gaps) / errors, initial=0) - 0.35 * np.log(max(len(gaps), 1))
            )

    def memory(self, first: int, middle: int, last: int) -> float:
        """The greatest correlation between two windows of the same replication."""
        pairs = [_ratios(self._window(*ends))[1] for ends in ((first, middle), (middle, last))]
        level = np.abs(_ratios(self._window(first, last))[0])[:, None]
        early, late = (np.where(np.abs(r) > 1e-9 * level, r, 0) for r in pairs)
        early, late = (r / (np.abs(r).max(axis=1, keepdims=True) + 1e-300) for r in (early, late))
        sizes = np.sqrt((early**2).sum(axis=1) * (late**2).sum(axis=1)) + 1e-300
        return float(np.max((early * late).sum(axis=1) / sizes, initial=0))

    def settled(self, warmup: int) -> bool:
        """Whether the steps before `warmup` already show a steady state."""
        ends = (warmup // 4, warmup // 2, warmup)
        return self.drift(*ends) < 2.5 and self.memory(*ends) < 0.2 + 2 / np.sqrt(self.run.count)

    def exploding(self, warmup: int) -> bool:
        """Whether some part of the state grows in step with time, in all replications alike."""
        if warmup < _EXPLODED_BY:
            return False
        half, now = (self[step].probes - self[0].probes for step in (warmup // 2, warmup))
        distance = np.abs(now.mean(axis=1))
        steady = (distance > 1.8 * np.abs(half.mean(axis=1))) & (distance > 2 * now.std(axis=1))
        return bool(steady.any())

    def _window(self, first: int, last: int) -> np.ndarray:
        """The watched sums, the number of steps, and last the duration."""
        sums = self[last].sums - self[first].sums
        return np.vstack([sums[self.watched], np.full_like(sums[:1], last - first), sums[:1]])


def _ratios(window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pooled ratios of the rows to the last row, and each replication's residual."""
    duration = window[-1].mean() or 1.0
    means = window[:-1].mean(axis=1) / duration
    return means, (window[:-1] - means[:, None] * window[-1]) / duration
