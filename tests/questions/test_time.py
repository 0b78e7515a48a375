"""Schedules, trajectories and profiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.distributions import Exponential, Normal
from tests.helpers import assert_near, first, itself
from tests.questions.cases import (
    LENGTHS,
    assert_inside,
    chain,
    generator,
    law_at,
    profile,
    queue,
    time_spent,
)

pytestmark = pytest.mark.statistical
SHORT = {"stop": vr.Steps(2000), "replications": 512}
RATES = [0.2, 0.2, 1.5, 1.5, 1.5, 0.0]
DAY = vr.Schedule([0, 2, 5], [0.2, 1.5, 0.0], period=6)
TIMES = np.array([0, 0.5, 2, 7])
METHODS = [vr.Crude(), vr.Auto(), vr.PoissonControl(vr.Polynomial(2))]


@pytest.mark.parametrize("method", METHODS)
def test_a_daily_cycle_in_steady_state(method):
    asked = {"mean": first, "profile": vr.ByTime(first, range(7))}
    found = vr.estimate(queue(DAY), asked, method=method, **SHORT)
    assert_near(found["mean"], profile(RATES, True).mean())
    assert_near(found["profile"], profile(RATES, True))


@pytest.mark.parametrize("period", [6, None])
def test_a_schedule_within_a_horizon(period):
    model = queue(vr.Schedule(DAY.times, DAY.values, period))
    rates = RATES + ([0.2, 0.2] if period else [0.0, 0.0])
    asked = {"sum": first, "profile": vr.ByTime(first, range(9))}
    found = vr.estimate(model, asked, analysis=vr.FiniteHorizon(time=8), **SHORT)
    assert_near(found["profile"], profile(rates, False))
    assert_near(found["sum"], profile(rates, False).sum())


def test_events_are_counted_in_their_slices():
    asked = vr.ByTime(vr.EventReward([1, 0]), [0, 2, 5, 6])
    found = vr.estimate(queue(DAY, 10**6), asked, **SHORT)
    assert_inside(found, np.array([0.2, 1.5, 0]))


def test_a_schedule_in_discrete_time():
    push = vr.Schedule([0, 1, 3], [3.0, 0.0, -1.0], period=4)
    model = vr.StepModel(lambda x, noise, push: 0.5 * x + push + noise, 0.0, Normal(), push)
    means = [0.0]
    for step in range(400):
        means.append(0.5 * means[-1] + [3, 0, 0, -1][step % 4])
    assert_near(vr.estimate(model, vr.ByTime(itself, range(5)), **SHORT), means[-5:-1])
    over_time = vr.estimate(model, itself, analysis=vr.FiniteHorizon(times=range(7)), **SHORT)
    assert_inside(over_time, np.array(means[:7]))


@pytest.mark.parametrize("method", METHODS)
def test_a_trajectory_of_an_array(method):
    def both(x, args):
        return jnp.array([x[0], x[0] == 0])

    found = vr.estimate(
        queue(), both, analysis=vr.FiniteHorizon(times=TIMES), method=method, **SHORT
    )
    assert_inside(found, np.array([law_at(t) @ np.c_[LENGTHS, LENGTHS == 0] for t in TIMES]))


def test_a_trajectory_that_dies_out_reaches_its_precision():
    decay = vr.EventModel([[-1]], lambda x, args: [1.0 * x[0]], [20])
    times = np.arange(0, 31, 2.0)
    found = vr.estimate(decay, first, analysis=vr.FiniteHorizon(times=times))
    assert_inside(found, 20 * np.exp(-times))
    assert found.half_width.max() <= 0.01 * 20


def test_a_variance_over_time():
    model = vr.StepModel(lambda x, noise, args: x + noise, 0.0, Normal(1.0, 2.0))
    spread = vr.Derived(lambda m: m[2] - m[1] ** 2, {1: itself, 2: lambda x, args: x**2})
    found = vr.estimate(model, spread, analysis=vr.FiniteHorizon(times=[1, 5, 9]), **SHORT)
    assert_near(found, [4, 20, 36])


def test_the_law_of_an_episodes_length():
    climb = vr.EventModel([[1]], lambda x, args: [2.0], [0])
    horizon, law = vr.FiniteHorizon(until=lambda x, args: x[0] == 3), stats.gamma(3, scale=0.5)

    def one(x, args):
        return 1.0

    asked = {"p": vr.Quantile(one, [0.5, 0.99]), "law": vr.Histogram(one, range(6))}
    found = vr.estimate(climb, asked, analysis=horizon, **SHORT)
    assert_inside(found["p"], law.ppf([0.5, 0.99]))
    assert_inside(found["law"], np.diff(law.cdf(range(6))))


@pytest.mark.parametrize("options", [{}, {"method": vr.Crude(), **SHORT}])
def test_horizons_on_a_chain(options):
    spent = [time_spent(generator(), t)[0] @ LENGTHS for t in TIMES]
    final = vr.FiniteHorizon(time=2, statistic="final")
    for reward, horizon, truth in [
        (LENGTHS, vr.FiniteHorizon(times=TIMES), [law_at(t) @ LENGTHS for t in TIMES]),
        (vr.ByTime(LENGTHS, TIMES), vr.FiniteHorizon(time=7), np.diff(spent) / np.diff(TIMES)),
        (vr.Histogram(LENGTHS, range(5)), final, law_at(2)[:4]),
        (LENGTHS, vr.FiniteHorizon(time=7, statistic="average"), spent[-1] / 7),
        (
            1 + 0 * LENGTHS,
            vr.FiniteHorizon(until=4),
            np.linalg.solve(-generator()[:4, :4], np.ones(4))[0],
        ),
    ]:
        found = vr.estimate(chain(), reward, analysis=horizon, **options)
        assert_inside(found, np.array(truth))
        assert (found.steps == 0) == (not options)
        assert vr.exact(chain(), reward, analysis=horizon).value == pytest.approx(
            np.array(truth), rel=1e-10
        )


def gambler(top, up, **start):
    P = up * np.eye(top + 1, k=1) + (1 - up) * np.eye(top + 1, k=-1)
    P[[0, top]] = np.eye(top + 1)[[0, top]]
    return vr.MarkovChain(P, **start), np.arange(top + 1) == top


def test_a_hitting_probability_of_1e_minus_18():
    (model, won), truth = gambler(20, 0.1, start=1), 8 / (9.0**20 - 1)
    horizon = vr.FiniteHorizon(until=[0, 20], statistic="final")
    assert vr.exact(model, won, analysis=horizon).value == pytest.approx(truth, rel=1e-10, abs=0)
    for found in (vr.estimate(model, won, analysis=horizon), vr.estimate(model, won)):
        assert found.ok and found.value == pytest.approx(truth, rel=0.01, abs=0)


@pytest.mark.parametrize("seed", range(4))
def test_several_closed_classes_give_the_mixture_over_where_the_chain_ends(seed):
    random = np.random.default_rng(seed)
    Q, reward = np.zeros((9, 9)), random.normal(size=9)
    Q[:3] = random.random((3, 9))
    Q[3:6, 3:6], Q[6:8, 6:8] = random.random((3, 3)), 10 * random.random((2, 2))
    np.fill_diagonal(Q, 0)
    start = random.dirichlet(np.ones(9))
    law = start @ np.linalg.matrix_power(np.eye(9) + (Q - np.diag(Q.sum(axis=1))) / 20, 2**14)
    model = vr.ContinuousChain(Q, start=start)
    assert vr.stationary(model) == pytest.approx(law, abs=1e-10)
    assert vr.exact(model, reward).value == pytest.approx(law @ reward)
    assert_near(vr.estimate(model, reward, method=vr.Crude(), **SHORT), law @ reward)
    with pytest.raises(vr.ModelError, match="closed classes"):
        vr.estimate(vr.ContinuousChain(Q), reward)


def test_simulated_times(x64):
    key = jax.random.key(0)
    births = vr.EventModel([[1]], lambda x, rate: [rate], [0], DAY)
    paths, times = vr.simulate(births, key, steps=40, replications=4000, times=True)
    assert paths.shape == (4000, 40, 1) and times[:, -1].min() > 9
    counts = np.where(times <= 9, paths[..., 0], 0).max(axis=1)
    assert abs(counts.mean() - 6.8) < 4 * np.sqrt(6.8 / 4000)
    line = vr.SingleServerQueue(Exponential(0.5), Exponential(1.0))
    for model, gap in ((line, 2), (chain(), 1 / 0.7)):
        times = vr.simulate(model, key, steps=2, replications=4000, times=True)[1]
        assert not times[:, 0].any() and stats.kstest(times[:, 1] / gap, "expon").pvalue > 1e-3
    assert vr.simulate(gambler(3, 0.5)[0], key, steps=3, replications=1, times=True)[
        1
    ].tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: vr.FiniteHorizon(times=[0, 2, 1]), "increas"),
        (lambda: vr.FiniteHorizon(time=1, times=[0, 2]), "end of the horizon"),
        (lambda: vr.Schedule([0, 5, 3], [1, 2, 3]), "increas"),
        (lambda: vr.Schedule([0, 24], [1, 2], period=24), "below its period"),
        (lambda: vr.Schedule([0, 5], [1]), "one value for each"),
        (lambda: vr.estimate(queue(vr.Schedule([0, 1], [0.5, 0.2])), first), "no period"),
        (lambda: vr.estimate(queue(DAY), vr.ByTime(first, [0, 7])), "past the period"),
        (lambda: vr.estimate(queue(DAY), first, analysis=vr.Regenerative()), "no state recurs"),
        (
            lambda: vr.estimate(
                queue(), vr.Quantile(first, 0.5), analysis=vr.FiniteHorizon(times=[1])
            ),
            "one time",
        ),
        (
            lambda: vr.exact(
                gambler(3, 0.5, start=1)[0], np.ones(4), analysis=vr.FiniteHorizon(until=3)
            ),
            "never end",
        ),
    ],
)
def test_bad_times_are_named(ask, message):
    with pytest.raises(vr.ModelError, match=message):
        ask()
