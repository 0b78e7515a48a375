"""An epidemic and a call centre, with their laws over time from matrix exponentials."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxvr as vr

PEOPLE, FIRST_CASES, LINES = 30, 3, 40
CALLS = 3 + 2.5 * np.sin(2 * np.pi * (np.arange(24) - 8) / 24)
AGENTS = np.repeat([2, 5, 3], 8)


def _outbreak_rates(x: Any, contact: Any) -> list:
    return [contact * x[0] * x[1] / PEOPLE, 0.5 * x[1]]


def _infected(x: Any, args: Any) -> Any:
    return x[1]


def outbreak(contact: Any) -> tuple[vr.EventModel, Any]:
    start = [PEOPLE - FIRST_CASES, FIRST_CASES]
    return vr.EventModel([[-1, 1], [0, -1]], _outbreak_rates, start, contact), _infected


def infected(times: Any, contact: float) -> np.ndarray:
    states = [(s, i) for s in range(PEOPLE + 1) for i in range(PEOPLE + 1 - s)]
    Q = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for target, rate in (((s - 1, i + 1), contact * s * i / PEOPLE), ((s, i - 1), 0.5 * i)):
            if rate:
                Q[row, [row, states.index(target)]] += -rate, rate
    start = states.index((PEOPLE - FIRST_CASES, FIRST_CASES))
    return np.array([linalg.expm(Q * t)[start] @ np.array(states)[:, 1] for t in times])


def callers(x: Any, args: Any) -> Any:
    return x[0]


def _centre_rates(x: Any, args: Any) -> list:
    busy = jnp.minimum(x[0], args["agents"])
    return [args["calls"] * (x[0] < LINES), 1.0 * busy, 0.5 * (x[0] - busy)]


def call_centre() -> vr.EventModel:
    args = {
        "calls": vr.Schedule(range(24), CALLS, 24),
        "agents": vr.Schedule(range(24), AGENTS, 24),
    }
    return vr.EventModel([[1], [-1], [-1]], _centre_rates, [0], args)


def hourly_callers() -> np.ndarray:
    n, size, blocks = np.arange(LINES + 1), LINES + 1, []
    for calls, agents in zip(CALLS, AGENTS, strict=True):
        leaving = np.minimum(n, agents) + 0.5 * np.maximum(n - agents, 0)
        Q = np.diag([calls] * LINES, 1) + np.diag(leaving[1:], -1)
        # The last column adds up the callers over the hour.
        blocks.append(linalg.expm(np.pad(np.c_[Q - np.diag(Q.sum(axis=1)), n], ((0, 1), (0, 0)))))
    law, means = np.eye(size)[0], []
    for block in blocks * 20:
        means.append(law @ block[:size, size])
        law = law @ block[:size, :size]
    return np.array(means[-24:])
