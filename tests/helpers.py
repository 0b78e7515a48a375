"""Truth that jaxvr did not produce, and shared small models."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxvr as vr

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


def assert_near(result, truth, errors=4):
    assert result.ok, result.warnings
    assert np.all(np.abs(np.asarray(result.value) - truth) <= errors * np.asarray(result.stderr)), (
        result,
        truth,
    )


def flagged(message, ask, *arguments, **options):
    """The result of a call that must be doubted, with a warning that matches `message`."""
    with pytest.warns(vr.EstimateWarning) as caught:
        result = ask(*arguments, **options)
    assert not result.ok and any(re.search(message, str(w.message)) for w in caught), result
    return result


def assert_variance_reduction(result, truth):
    """Within 4 standard errors, for a ratio of two variances from the replications."""
    assert abs(np.log(result.variance_reduction / truth)) < 4 * np.sqrt(4 / result.replications)


def queue_length(load, capacity=14):
    return np.average(np.arange(capacity + 1), weights=load ** np.arange(capacity + 1))


def random_matrix(seed, n, density=0.5):
    random = np.random.default_rng(seed)
    P = random.random((n, n)) * (random.random((n, n)) < density) + 0.1 * np.roll(
        np.eye(n), 1, axis=1
    )
    return P / P.sum(axis=1, keepdims=True)


def dense_law(P):
    return np.linalg.solve((np.eye(len(P)) - P + 1).T, np.ones(len(P)))


def dense_variance(P, f):
    law = dense_law(P)
    centred = f - law @ f
    return law @ (centred * (2 * np.linalg.solve(np.eye(len(P)) - P + law, centred) - centred))


def birth_death_rates(x, args):
    return [args["arrival"] * (x[0] < args["room"]), 1.0 * (x[0] > 0)]


def first(x, args):
    return x[0]


def itself(x, args):
    return x


def start_python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, status=0):
    """The process's output and errors. It is ended if it outstays its time."""
    try:
        out, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert status is None or process.returncode == status, errors
    return out, errors
