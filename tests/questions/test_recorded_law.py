"""Quantiles, histograms and event logs in `analyse`."""

import numpy as np
import pytest
from scipy import signal, stats

import jaxvr as vr
from tests.helpers import assert_near, flagged
from tests.questions.cases import assert_inside

LAW = stats.norm(0, np.sqrt(1 / 0.36))


def series(seed, length):
    noise = np.random.default_rng(seed).normal(size=length)
    return signal.lfilter([1], [1, -0.8], noise, zi=[30.0])[0]


@pytest.mark.parametrize("lengths", [[50_000], [9000, 20_000, 4000], range(2000, 4000, 100)])
def test_quantiles_and_shares_of_correlated_runs(lengths):
    runs, edges = list(map(series, range(len(lengths)), lengths)), [-20, -10, -2, 0, 1, 7]
    assert_inside(vr.analyse(vr.Quantile(runs, [0.5, 0.95])), LAW.ppf([0.5, 0.95]))
    assert_inside(vr.analyse(vr.Histogram(runs, edges)), np.diff(LAW.cdf(edges)))


def test_intervals_for_a_quantile_cover():
    found = [vr.analyse(vr.Quantile(series(seed, 20_000), 0.9)) for seed in range(200)]
    covered = np.mean([each.interval[0] <= LAW.ppf(0.9) <= each.interval[1] for each in found])
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)


def test_an_event_log_counts_by_time():
    random = np.random.default_rng(0)
    values = random.integers(3, size=30_000)
    times = np.cumsum(np.append(0, random.exponential(np.take([1, 1, 8], values[:-1]))))
    assert_near(vr.analyse(values, times=times), 1.7)
    assert_inside(
        vr.analyse(vr.Histogram(values, range(4)), times=times), np.array([0.1, 0.1, 0.8])
    )
    assert vr.analyse(vr.Quantile(values, 0.3), times=times).interval == (2, 2)
    halves = vr.analyse([values[:9000], values[9000:]], times=[times[:9000], times[9000:]])
    assert_near(halves, 1.7)


def test_a_quantile_beyond_the_data_is_doubted():
    flagged("too few independent values", vr.analyse, vr.Quantile(series(0, 500), 0.9999))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 2, 1], "must not decrease"),
        ([0, 1], "3 values, but 2 times"),
        ([[0, 1, 2]] * 2, "times for 2"),
    ],
)
def test_bad_logs_are_named(times, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.analyse([1.0, 2.0, 3.0], times=times)
