"""Closed forms for queues."""

import numpy as np
from scipy import linalg


def birth_death(arrival, servers, service, patience=0.0, room=400):
    """The law of the number in M/M/c/K with exponential patience."""
    count = np.arange(1, room + 1)
    busy = np.minimum(count, servers)
    weights = np.cumprod([1, *(arrival / (busy * service + (count - busy) * patience))])
    return weights / weights.sum()


def erlang_a_served_within(limit, arrival, servers, service, patience, room=120):
    """The share of arrivals served after at most `limit`, by following one through the queue."""
    law, ahead = (
        birth_death(arrival, servers, service, patience, room),
        np.arange(room - servers + 1),
    )
    forwards = servers * service + ahead * patience
    generator = np.diag([0, *(-forwards - patience)]) + np.diag(forwards, -1)
    return law[:servers].sum() + law[servers:] @ linalg.expm(limit * generator)[1:, 0]


def pollaczek_khinchine(arrival, mean, square):
    return arrival * square / (2 * (1 - arrival * mean))


def cobham(arrivals, means, squares):
    """Mean waits with priorities that do not preempt, and mean sojourns with those that do."""
    loads = np.cumsum(np.multiply(arrivals, means))
    rests, above = np.cumsum(np.multiply(arrivals, squares)) / 2, np.append(0, loads[:-1])
    delay = 1 / ((1 - above) * (1 - loads))
    return rests[-1] * delay, means / (1 - above) + rests * delay


def mean_value_analysis(demands, thinking, population):
    """The throughput of a closed network, and the time at each queue in one round."""
    numbers = np.zeros(len(demands))
    for count in range(1, population + 1):
        times = np.multiply(demands, 1 + numbers)
        throughput = count / (thinking + times.sum())
        numbers = throughput * times
    return throughput, times
