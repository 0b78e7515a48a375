"""The one driver: plan, sample until the stop is content, and report."""

import contextlib
import dataclasses
import functools
import signal
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from jaxvr._analysis.base import Analysis
from jaxvr._analysis.default import Automatic
from jaxvr._analysis.stops import Readings, Stop
from jaxvr._api.listing import solved_by_listing
from jaxvr._api.progress import showing
from jaxvr._checks import sending
from jaxvr._engine.devices import working_on
from jaxvr._engine.job import Job
from jaxvr._engine.plan import Doubt, Plan, question_of
from jaxvr._errors import ModelError, one_of
from jaxvr._methods.auto import Auto
from jaxvr._methods.base import Crude, as_method, describe
from jaxvr._models.base import Description, Model, is_traced, lowered
from jaxvr._models.scheduled import with_schedules
from jaxvr._questions.reading import settled_by_bounds
from jaxvr._storage.assembly import from_readings
from jaxvr._storage.checkpoint import Checkpoint, stored_journal
from jaxvr._storage.result import Estimate

INTERRUPTED = "The run was interrupted: this is the estimate so far."


@dataclasses.dataclass
class Request:
    """The options that `estimate` and `gradient` share, checked."""

    method: Any
    analysis: Any
    stop: Stop
    replications: int | None
    seed: int
    confidence: float
    fit: str
    progress: bool | None
    devices: Any
    checkpoint: Any

    def __post_init__(self) -> None:
        self.method = as_method(self.method)
        one_of("fit", self.fit, ("pilot", "run"))
        if not isinstance(self.stop, Stop):
            raise ModelError(f"stop must be a stop such as vr.Steps(10_000), not {self.stop!r}.")
        if self.analysis is None:
            self.analysis = Automatic(self.stop.needs_cycles)
        if not isinstance(self.analysis, Analysis):
            raise ModelError(
                f"analysis must be one such as vr.Replications(), not {self.analysis!r}."
            )


def check_model(model: Any) -> Model:
    if isinstance(model, Description):
        raise ModelError(
            f"This function does not take a {type(model).__name__}. Use estimate, with "
            "FiniteHorizon(times=...) for its course over time."
        )
    if not isinstance(model, Model):
        raise ModelError(
            f"The model must be one of jaxvr's, not a {type(model).__name__}. Wrap a matrix in "
            "MarkovChain or ContinuousChain, and unpack a zoo entry: model, reward = vr.zoo.mm1()."
        )
    return with_schedules(model).as_it_stands()


def drive(
    model: Model | Description,
    rewards: dict[str, Any],
    request: Request,
    prepare: Callable[[Plan], Plan] | None = None,
    identity: Any = None,
) -> dict[str, Estimate]:
    """Estimates of `rewards`. `prepare` stands in for the method's own, and `identity` names it."""
    model, rewards = lowered(model, rewards, request.analysis.horizon)
    model = check_model(model)
    if is_traced((model, rewards)):
        raise ModelError("estimate runs on the host. Under jit, vmap or grad use long_run_average.")
    with working_on(request.devices):
        job = Job(request.seed, request.confidence, request.replications, request.devices)
        request.stop.announce(job)
        job.has_controls = not isinstance(request.method, Crude)
        if request.checkpoint is not None:
            job.stored_journal = functools.cache(lambda: stored_journal(request.checkpoint))
        # JAX's preemption service takes SIGTERM in a distributed job, and would do nothing.
        ends_itself = request.checkpoint is not None or job.team.hosts > 1
        job.watchers.append(_end_if_terminated)
        with _catching_signals(job, ends_itself), showing(job, request.progress):
            plan = request.analysis.plan(job, model, rewards)
            plan = plan.but(fit=request.fit, in_cycles=request.analysis.uses_cycles)
            if not (plan.steady and model.has_matrix):
                sending.compile_ahead(plan)
            checkpoint = None
            if request.checkpoint is not None:
                analysis = None if isinstance(request.analysis, Automatic) else request.analysis
                parts = {"model": (model, identity), "reward": rewards, "seed": job.seed}
                parts |= {"method": (request.method, request.fit), "analysis": analysis}
                checkpoint = Checkpoint(request.checkpoint, plan, parts)
                job.watchers.insert(0, checkpoint.watch)
            is_free = (
                isinstance(request.method, Auto) and prepare is None and request.fit == "pilot"
            )
            if is_free and (listed := solved_by_listing(plan, rewards, request.analysis)):
                return _carry_out(listed, request, None)
            return _carry_out((prepare or request.method.prepare)(plan), request, checkpoint)


def _carry_out(plan: Plan, request: Request, checkpoint: Checkpoint | None) -> dict[str, Estimate]:
    job, history = plan.job, defaultdict(list)
    readings = settled_by_bounds(plan)
    analysis, replications, steps = "", 0, job.steps
    if readings is None:
        chosen = request.analysis.chosen(plan)
        sampler = plan.sampler(plan) if plan.sampler else chosen.sampler(plan)
        analysis, replications = "" if plan.sampler else describe(chosen), sampler.replications
        if (advice := job.team.advice(replications)) and not job.team.rank:
            warnings.warn(advice, stacklevel=4)
        before = int(job.remember("steps before the run", lambda: job.steps))
        if checkpoint:
            checkpoint.follow(plan, sampler)

        def look() -> Readings:
            found = sampler.read()
            for name, reading in found.items():
                history[name].append((before + sampler.steps(), reading.value, reading.half_width))
            return found

        readings = request.stop.drive(job, sampler, look)
        steps, made = before + sampler.steps(), dict(job.choices)
        if max(map(len, history.values())) < 3:
            for count, found in sampler.earlier():
                for name, reading in found.items():
                    history[name].append((before + count, reading.value, reading.half_width))
            job.choices = made
        if checkpoint:
            checkpoint.write()
    job.poll()
    caveats = [plan.steady and plan.model.check_steady_state(), job.interrupted and INTERRUPTED]
    choices = dict(job.choices)
    method = describe(request.method) + (f": {describe(job.method)}" if job.method else "")
    doubts = [Doubt(caveat) for caveat in caveats if isinstance(caveat, str)]
    keys = defaultdict(list)
    for key in readings:
        keys[question_of(key)].append(key)
    return {
        name: from_readings(
            [readings[key].doubting(*doubts) for key in keys[name]],
            asked.shape,
            [history[key] for key in keys[name]],
            steps=steps,
            seconds=job.seconds,
            confidence=job.confidence,
            method=method,
            analysis=analysis,
            stop=describe(request.stop),
            replications=replications,
            seed=job.seed,
            run_seconds=job.choices.get("kept_steps", 0) * job.step_seconds,
            device=job.team.describe(),
            choices=choices | asked.labels(),
        )
        for name, asked in plan.questions.items()
    }


def _end_if_terminated(job: Job) -> None:
    if job.interrupted == signal.SIGTERM:
        raise SystemExit(128 + signal.SIGTERM)


@contextlib.contextmanager
def _catching_signals(job: Job, termination_too: bool) -> Iterator[None]:
    """Ctrl-C ends the run after its present block. A second one ends it at once."""

    def note(number: int, frame: Any) -> None:
        if job.signalled == number == signal.SIGINT:
            raise KeyboardInterrupt
        job.signalled = number

    numbers = (
        [signal.SIGINT] if signal.getsignal(signal.SIGINT) is signal.default_int_handler else []
    )
    numbers += [signal.SIGTERM] if termination_too else []
    on_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in numbers if on_main}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
