"""What the parts of one estimate share: the seed, the clock, the devices, and what was chosen."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvr._engine.team import Team
from jaxvr._errors import confidence_level, whole
from jaxvr._random import Phase

MAX_REPLICATIONS = 2**24
USUAL_REPLICATIONS = 2048


class Job:
    """Every look at the clock goes through `poll`, so that all hosts decide alike."""

    def __init__(
        self, seed: int = 0, confidence: float = 0.95, replications: Any = None, devices: Any = None
    ) -> None:
        self.seed = whole("seed", seed, 0, 2**64 - 1)
        self.confidence = confidence_level(confidence)
        if replications is not None:
            replications = whole("replications", replications, 1, MAX_REPLICATIONS)
        self.replications: int | None = replications
        self.fewer_lanes: int | None = None  # chosen where every one pays a dear warm-up
        self.resumes = False  # a checkpoint holds the main run
        self.team = Team(devices)
        self.time_limit = math.inf
        self.length: int | None = None  # steps or cycles for each replication, if fixed
        self.tolerance: Callable[[float], float] | None = None  # the half-width wanted at a value
        self.steps, self.planned_steps, self.seconds = 0, 0, 0.0
        self.step_seconds = 0.0  # the main run's best pace, which leaves out compilation
        self.signalled, self.interrupted = 0, 0  # a signal's number: seen here, and by any host
        self.watchers: list[Callable[[Job], None]] = []
        self.method: Any = None  # what an automatic method turned into
        self.choices: dict[str, Any] = {}
        self.journal: dict[str, np.ndarray] = {}
        self.stored_journal: Callable[[], dict[str, np.ndarray]] = dict  # reads a checkpoint's
        self.has_controls = True  # False if the method is known to add none
        self.solving_work = 0.0  # what planning may spend on linear algebra, beyond the usual
        self._started = time.perf_counter()

    def lanes(self, usual: int = USUAL_REPLICATIONS) -> int:
        """The replications to run. Only a stop that reads the clock lets the devices decide."""
        if self.replications is not None:
            return self.replications
        if self.time_limit == math.inf or usual != USUAL_REPLICATIONS:
            return usual
        if self.fewer_lanes is not None:
            return self.fewer_lanes
        return int(max(usual, self.team.from_each(self.team.lanes_to_fill()).sum()))

    def poll(self) -> None:
        """Read the clock, and let the progress bar and the checkpoint act."""
        now = self.team.from_each(time.perf_counter() - self._started, self.signalled).max(axis=1)
        self.seconds, self.interrupted = float(now[0]), int(now[1])
        for watch in self.watchers:
            watch(self)

    def expired(self, share: float = 1.0) -> bool:
        """Whether the user has interrupted, or `share` of the time is spent."""
        return bool(self.interrupted) or self.seconds >= share * self.time_limit

    def new_phase(self, name: str) -> int:
        """Randomness for a pilot, fixed by its name whatever ran before it."""
        return Phase.PILOT + int.from_bytes(name.encode(), "big") % (2**31 - 1)

    def remember(self, name: str, compute: Callable[[], Any]) -> np.ndarray:
        """A pilot's finding. Checkpoints keep these, so a resumed job has the same plan."""
        if name not in self.journal:
            self.journal[name] = np.asarray(compute())
        return self.journal[name]
