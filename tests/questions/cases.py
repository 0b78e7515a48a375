"""Small models whose laws are known at every time."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxvr as vr
from tests.helpers import birth_death_rates

ROOM = 8
LENGTHS = np.arange(ROOM + 1.0)


def queue(arrival=0.7, room=ROOM, start=(0,)):
    return vr.EventModel([[1], [-1]], birth_death_rates, start, {"arrival": arrival, "room": room})


def generator(arrival=0.7):
    Q = np.diag([1.0] * ROOM, 1) * arrival + np.diag([1.0] * ROOM, -1)
    return Q - np.diag(Q.sum(axis=1))


def chain(arrival=0.7):
    xp = np if isinstance(arrival, float) else jnp
    return vr.ContinuousChain(xp.eye(ROOM + 1, k=1) * arrival + xp.eye(ROOM + 1, k=-1), start=0)


def steady_law(arrival=0.7):
    return arrival**LENGTHS / (arrival**LENGTHS).sum()


def law_at(time, arrival=0.7):
    return linalg.expm(time * generator(arrival))[0]


def time_spent(Q, time):
    """The integral of `expm(Q t)` up to `time`."""
    n = len(Q)
    return linalg.expm(time * np.block([[Q, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]


def profile(arrivals, periodic):
    """The mean length in each unit of time, in which the arrival rate is one of `arrivals`."""
    moves = [linalg.expm(generator(arrival)) for arrival in arrivals]
    law = np.eye(ROOM + 1)[0]
    if periodic:
        law = law @ np.linalg.matrix_power(np.linalg.multi_dot(moves), 4096)
    means = []
    for arrival, move in zip(arrivals, moves, strict=True):
        means.append(law @ time_spent(generator(arrival), 1) @ LENGTHS)
        law = law @ move
    return np.array(means)


def slope_of(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


def assert_inside(result, truth):
    """Within the interval made twice as wide, which is 4 standard errors where it is normal."""
    assert result.ok, result.warnings
    value, (low, high) = result.value, result.interval
    assert np.shape(value) == np.shape(truth)
    slack = 1e-9 * np.abs(truth)
    assert np.all((2 * low - value - slack <= truth) & (truth <= 2 * high - value + slack)), (
        result,
        truth,
    )
