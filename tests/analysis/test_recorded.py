import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy import stats as reference

import jaxvr as vr
from jaxvr import distributions, stats
from tests.helpers import assert_near, dense_law, queue_length, random_matrix

DIGITS = np.array([pow(16807, i, 2**31 - 1) % 10 for i in range(1, 1001)], float)


def autoregressive(coefficient, shape, start=0.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([1], [1, -coefficient], noise, zi=np.full((*noise.shape[:-1], 1), start))[
        0
    ]


def test_independently_computed_vectors():
    assert stats.sequential_stop(DIGITS, 0.25) == 523
    assert stats.chow_robbins(DIGITS, 0.25) == 524
    assert stats.two_stage_size(DIGITS[:100], 0.25) == 487
    assert stats.variance_of_mean(10, 1, 0.5 ** np.arange(1, 99)) == pytest.approx(0.2600390625)
    assert stats.batch_means(DIGITS, 20).half_width == pytest.approx(0.22534375053975628)
    assert stats.welch(DIGITS, 2)[:6] == pytest.approx([7, 19 / 3, 5.4, 4.4, 3.4, 4.4])
    cycles = stats.regenerative(DIGITS, 0)
    assert (cycles.choices["cycles"], cycles.value, 1.959964 * cycles.stderr) == pytest.approx(
        (121, 4.435175879, 0.2121170047)
    )


def test_intervals_match_scipy():
    assert stats.mean_interval(DIGITS[:9]) == pytest.approx(
        reference.ttest_1samp(DIGITS[:9], 0).confidence_interval()
    )
    for successes in (0, 7, 20):
        for method in ("wilson", "exact"):
            theirs = reference.binomtest(successes, 20).proportion_ci(0.9, method)
            assert stats.proportion_interval(successes, 20, 0.9, method) == pytest.approx(theirs)


def test_daley():
    assert stats.daley(distributions.Exponential(3.0), 0.7) == pytest.approx(0.7)
    assert stats.daley(distributions.Deterministic(2.0), 0.9) == pytest.approx(0.81)


@pytest.mark.parametrize("coefficient", [-0.7, 0.0, 0.9])
def test_variance_of_an_autoregression(coefficient):
    runs, truth = autoregressive(coefficient, (20, 50_000)), 1 / (1 - coefficient) ** 2
    for estimate in (
        stats.asymptotic_variance,
        lambda run: stats.batch_means(run, overlap=True).stderr ** 2 * len(run),
    ):
        found = np.array([estimate(run) for run in runs])
        assert abs(found.mean() - truth) < 4 * found.std() / np.sqrt(20) + 0.05 * truth
    assert stats.autocorrelation(runs, 2) == pytest.approx(coefficient ** np.arange(3), abs=0.005)


@pytest.mark.parametrize("shape", [(20_000,), (3, 5000), (40, 1000)])
def test_analyse_deletes_the_start(shape):
    result = vr.analyse(autoregressive(0.95, shape, start=100.0))
    assert_near(result, 0)
    assert 40 < result.choices["warmup"] <= 500


def test_a_frame_holds_a_run_in_each_column():
    runs = autoregressive(0.5, (12, 300))
    assert vr.analyse(pd.DataFrame(runs.T)).interval == vr.analyse(runs).interval


@pytest.mark.parametrize(
    ("series", "message"),
    [([5.0] * 99, "constant"), ([1, 2, 4], "too few"), (np.arange(1000), "drifting")],
)
def test_doubtful_series_are_flagged(series, message):
    with pytest.warns(vr.EstimateWarning) as caught:
        assert not vr.analyse(series).ok
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ([1.0], "At least 2"),
        ([], "At least 2"),
        ([1, np.nan, 2], "Observation 1"),
        ([[1, 2], [3]], "In run 1"),
    ],
)
def test_unusable_series_are_refused(series, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.analyse(series)


@pytest.mark.statistical
@pytest.mark.parametrize(("runs", "period"), [(5, 365), (40, 24), (12, 1440)])
def test_an_unfinished_cycle_is_flagged_and_whole_cycles_are_not(runs, period):
    wave = 10 + 5 * np.sin(2 * np.pi * np.arange(int(6.5 * period)) / period)
    series = wave + np.random.default_rng(0).normal(size=(runs, len(wave)))
    analysis = vr.Replications(warmup=0)
    with pytest.warns(vr.EstimateWarning, match="ends partway through one"):
        assert not vr.analyse(series, analysis=analysis).ok
    whole = vr.analyse(series[:, : 6 * period], analysis=analysis)
    assert not any("cycle" in warning for warning in whole.warnings)
    assert abs(whole.value - 10) < 4 * whole.stderr


def test_correlated_noise_is_not_taken_for_a_cycle():
    random = np.random.default_rng(0)
    for memory in np.linspace(-0.95, 0.95, 100):
        series = signal.lfilter([1], [1, -memory], random.normal(size=(3, 3000)))
        assert not any("cycle" in warning for warning in vr.analyse(series).warnings)


@pytest.mark.statistical
def test_perfect_samples_from_finite_chains():
    P = random_matrix(3, 5)
    cases = [
        (vr.MarkovChain(P), dense_law(P)),
        (vr.MarkovChain(np.roll(np.eye(5), 1, axis=1)), np.full(5, 0.2)),
        (vr.zoo.mm1(0.5, 4).model, 2.0 ** np.arange(4, -1, -1) / 31),
    ]
    for chain, law in cases:
        assert (
            reference.chisquare(np.bincount(vr.perfect_sample(chain, 4000)), 4000 * law).pvalue
            > 1e-4
        )


@pytest.mark.statistical
def test_perfect_samples_from_a_monotone_model():
    def model():
        return vr.StepModel(
            lambda x, up, args: (x + 2 * up - 1).clip(0, 14), 0, distributions.Bernoulli(0.9 / 1.9)
        )

    draws = vr.perfect_sample(model(), 4000, least=0, greatest=14)
    assert abs(draws.mean() - queue_length(0.9)) < 4 * draws.std() / np.sqrt(4000)
    flipping = vr.StepModel(lambda x, u, args: (1 - x) * u, 0.0, distributions.Uniform())
    with pytest.raises(vr.ModelError, match="not monotone"):
        vr.perfect_sample(flipping, 10, least=0, greatest=1)
