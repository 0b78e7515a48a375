"""Storm as a peer, on the PRISM suite in the folder that JAXVR_OUTSIDE_DATA names."""

import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SUITE = Path(os.environ.get("JAXVR_OUTSIDE_DATA", "../shared")) / "suites" / "prism"


class Case(NamedTuple):
    file: str
    constants: str
    question: str

    def __str__(self) -> str:
        return f"{Path(self.file).stem} {self.constants}".strip()


def built(case: Case) -> tuple[Any, Any]:
    """Storm's model and property."""
    import stormpy

    stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
    program = stormpy.parse_prism_program(str(SUITE / case.file), prism_compatibility=True)
    asked = stormpy.parse_properties(case.question, program)
    program, asked = stormpy.instantiate_constants(program, case.constants, asked)
    return stormpy.build_model(program, asked), asked[0]


def solved(model: Any, asked: Any) -> tuple[float, float]:
    """The answer in sound mode, at Storm's default precision of 1e-6, and its seconds."""
    import stormpy

    settings = stormpy.environments.sound()
    started = time.perf_counter()
    found = stormpy.model_checking(model, asked, only_initial_states=True, environment=settings)
    return found.get_value(model.initial_states[0]), time.perf_counter() - started


def as_arrays(model: Any, asked: Any) -> dict[str, np.ndarray]:
    """The rates as an edge list, and the long-run property's reward for each state."""
    import stormpy

    matrix, n = model.transition_matrix, model.nr_states
    counts = [sum(1 for _ in matrix.get_row(row)) for row in range(n)]
    entries = np.fromiter(((e.column, e.value) for e in matrix), "i4,f8", matrix.nr_entries)
    reward = np.zeros(n)
    if asked.get_raw_formula().is_reward_operator_formula:
        paid = model.get_reward_model(asked.get_raw_formula().reward_name)
        if paid.has_state_rewards:
            reward += paid.state_rewards
        if paid.has_state_action_rewards:
            reward += np.array(paid.state_action_rewards) * model.exit_rates
    else:
        holds = stormpy.model_checking(model, asked.get_raw_formula().subformula)
        reward[list(holds.get_truth_values_vector())] = 1
    edges = {"source": np.repeat(np.arange(n), counts), "target": entries["f0"]}
    return edges | {"rate": entries["f1"], "reward": reward}


def in_a_fresh_process(work: Callable, *given: Any, seconds: float | None = None) -> Any:
    """`work(*given)`, or None if it takes longer than `seconds`."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(work, given).get(seconds)
        except multiprocessing.TimeoutError:
            return None
