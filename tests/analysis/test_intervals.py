import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxvr as vr
from jaxvr import distributions as d
from tests.helpers import assert_near, birth_death_rates, first, itself, queue_length

pytestmark = pytest.mark.statistical
QUEUE, CRUDE = vr.zoo.mm1(), {"method": vr.Crude()}


def flagged(message, *problem, **options):
    with pytest.warns(vr.EstimateWarning) as caught:
        result = vr.estimate(*problem, **CRUDE | options)
    assert not result.ok and any(message in str(w.message) for w in caught), result
    return result


def birth_death(arrival, room=10**9):
    return vr.EventModel(
        [[1], [-1]], birth_death_rates, [0], {"arrival": arrival, "room": room}
    ), first


@pytest.mark.parametrize(
    "options",
    [
        {"stop": vr.Steps(50)},
        {"stop": vr.Steps(50), "analysis": vr.Replications()},
        {"stop": vr.Precision(0.03)},
        {"stop": vr.Cycles(20), "method": vr.MultipleEstimates(3), "fit": "run"},
    ],
)
def test_intervals_cover(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vr.EstimateWarning)
        found = [
            vr.estimate(*QUEUE, seed=seed, replications=512, **CRUDE | options)
            for seed in range(150)
        ]
    scores = np.array([(result.value - queue_length(0.9)) / result.stderr for result in found])
    assert abs(scores.mean()) < 4 / np.sqrt(150) and abs(scores.std() - 1) < 4 / np.sqrt(300)
    covered = sum(
        low <= queue_length(0.9) <= high for low, high in (result.interval for result in found)
    )
    assert covered >= stats.binom.ppf(1e-4, 150, 0.95)


@pytest.mark.parametrize("analysis", [vr.Regenerative(), vr.Replications()])
def test_many_short_replications_are_not_biased(analysis):
    assert_near(
        vr.estimate(
            *vr.zoo.waiting_time(0.9),
            analysis=analysis,
            stop=vr.Steps(1000),
            replications=8192,
            **CRUDE,
        ),
        9,
    )


@pytest.mark.parametrize(
    "analysis",
    [
        vr.BatchMeans(),
        vr.BatchMeans(20),
        vr.BatchMeans(20, True),
        vr.BatchMeans(60, lugsail=True),
        vr.Regenerative(),
    ],
)
def test_one_long_run_finds_the_asymptotic_variance(analysis):
    result = vr.estimate(
        *vr.zoo.random_walk(), analysis=analysis, stop=vr.Steps(100_000), replications=1, **CRUDE
    )
    assert_near(result, 2)
    assert abs(np.log(result.stderr / np.sqrt(148 / 8 / 100_000))) < 4 / np.sqrt(2 * 19)


@pytest.mark.parametrize(
    "stop",
    [
        vr.Precision(absolute=0.02),
        vr.Precision(0.004, 1e-9),
        vr.TwoStage(absolute=0.019),
        vr.ChowRobbins(0.02),
    ],
)
def test_sequential_stops_reach_their_precision_and_little_more(stop):
    result = vr.estimate(*QUEUE, stop=stop, **CRUDE)
    assert_near(result, queue_length(0.9))
    assert 0.012 < result.half_width <= 0.0205


def test_every_reward_meets_the_precision():
    found = vr.estimate(QUEUE.model, {"length": QUEUE.reward, "full": QUEUE.reward == 14}, **CRUDE)
    assert all(result.half_width <= 0.01 * result.value for result in found.values())
    assert_near(found["full"], 0.1 * 0.9**14 / (1 - 0.9**15))


def test_cycles_are_counted_exactly():
    result = vr.estimate(
        vr.zoo.random_walk().model,
        [1, 0, 0, 0, 0],
        analysis=vr.Regenerative(0),
        stop=vr.Cycles(1001),
        replications=3,
        **CRUDE,
    )
    assert result.totals[:, 0].tolist() == [1001] * 3 and result.totals[:, 1].sum() == result.steps


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e12)])
def test_errors_survive_any_scale_or_offset(scale, offset):
    options = {"stop": vr.Steps(300), "method": vr.Smoothing(1)}
    plain, moved = (
        vr.estimate(QUEUE.model, f, **options)
        for f in (QUEUE.reward, scale * QUEUE.reward + offset)
    )
    assert moved.ok and moved.stderr / scale == pytest.approx(plain.stderr, rel=1e-6)


@pytest.mark.parametrize("analysis", [vr.Regenerative(), vr.Replications()])
def test_periodic_chains_with_a_transient_start(analysis):
    P = [[0, 1, 0, 0, 0], [0, 0, 0.5, 0.5, 0], [0, 0, 0, 0, 1], [0, 0, 0, 0, 1], [0, 1, 0, 0, 0]]
    assert_near(
        vr.estimate(
            vr.MarkovChain(P), [99, 1, 2, 4, 11], analysis=analysis, stop=vr.Steps(100), **CRUDE
        ),
        5,
    )


def test_a_useless_start_is_not_the_return_state():
    result = vr.estimate(
        *birth_death(3.0, 60), analysis=vr.Regenerative(), stop=vr.Steps(300), **CRUDE
    )
    assert_near(result, queue_length(3.0, 60))
    assert result.choices["return_state"][0] >= 58


def test_a_cycle_that_never_ends_is_cut_and_flagged():
    flagged("cut short", *birth_death(3.0, 60), analysis=vr.Regenerative([0]), stop=vr.Steps(100))


def test_no_event_seen_is_not_zero():
    flagged(
        "did not vary",
        birth_death(0.3)[0],
        lambda x, args: x[0] > 40,
        method=vr.Auto(),
        stop=vr.Steps(300),
    )
    flagged("too few events", vr.zoo.mm1(0.3, 40).model, np.arange(41) == 40, stop=vr.Steps(300))


def test_variance_that_hides_in_unvisited_states_is_noticed():
    leaky = vr.MarkovChain([[0.5, 0.5 - 1e-13, 1e-13], [0.5, 0.5, 0], [1e-13, 0, 1 - 1e-13]])
    flagged("visited too seldom", leaky, [0, 1, 5], analysis=vr.Replications(), stop=vr.Steps(500))


def test_a_control_is_called_exact_only_where_it_is():
    options = {"method": vr.PoissonControl(vr.Polynomial(2)), "stop": vr.Steps(500)}
    endless, bounded = (vr.estimate(*birth_death(0.5, room), **options) for room in (10**9, 28))
    assert endless.stderr < 1e-9
    assert_near(endless, 1)
    assert_near(bounded, queue_length(0.5, 28))
    for seed in range(1, 5):
        assert_near(vr.estimate(*birth_death(0.5, 28), seed=seed, **options), queue_length(0.5, 28))


def test_a_control_cannot_hide_overload():
    result = flagged(
        "overloaded",
        *birth_death(1.01),
        method=vr.PoissonControl(vr.Polynomial(2)),
        stop=vr.Steps(1000),
        replications=256,
    )
    assert result.value == pytest.approx(-101)


def test_overload_ends_a_precision_run_early():
    assert flagged("grows without bound", *birth_death(1.2), replications=256).steps < 1e8


def test_a_short_warmup_is_flagged():
    flagged(
        "after the warm-up",
        *vr.zoo.waiting_time(0.9),
        analysis=vr.Replications(10),
        stop=vr.Steps(1000),
        replications=8192,
    )


def test_heavy_tails_are_flagged():
    pareto = vr.StepModel(lambda x, u, args: u ** (-1 / 1.3), 1.0, d.Uniform())
    flagged("heavy", pareto, itself, stop=vr.Steps(500))


def test_running_out_of_time_is_flagged():
    flagged("not reached", *QUEUE, stop=vr.Precision(1e-9, max_seconds=0.3))
    assert vr.estimate(*QUEUE, stop=vr.Seconds(0.2), **CRUDE).steps > 0


def test_finite_horizons_on_a_chain():
    Q = np.diag([0.9] * 14, 1) + np.diag([1.0] * 14, -1)
    Q -= np.diag(Q.sum(axis=1))
    flow = linalg.expm(3 * np.block([[Q, QUEUE.reward[:, None]], [np.zeros(16)]]))[0]
    for statistic, truth in (
        ("final", flow[:15] @ QUEUE.reward),
        ("sum", flow[15]),
        ("average", flow[15] / 3),
    ):
        assert_near(
            vr.estimate(*QUEUE, analysis=vr.FiniteHorizon(time=3, statistic=statistic)), truth
        )
    controlled = vr.estimate(
        *QUEUE, analysis=vr.FiniteHorizon(time=3), method=vr.PoissonControl(QUEUE.reward)
    )
    assert_near(controlled, flow[15])
    assert controlled.variance_reduction > 1.2


def test_ruin_and_its_time():
    P = np.diag([0.4] * 6, 1) + np.diag([0.6] * 6, -1)
    P[[0, 6]] = np.eye(7)[[0, 6]]
    chain, wins = vr.MarkovChain(P, start=3), (1 - 1.5**3) / (1 - 1.5**6)
    assert_near(
        vr.estimate(
            chain, np.eye(7)[6], analysis=vr.FiniteHorizon(until=[0, 6], statistic="final")
        ),
        wins,
    )
    assert_near(
        vr.estimate(chain, np.ones(7), analysis=vr.FiniteHorizon(until=[0, 6])),
        (3 - 6 * wins) / 0.2,
    )
    two_steps = vr.estimate(chain, np.arange(7), analysis=vr.FiniteHorizon(steps=2))
    assert_near(two_steps, 3 + 2.8)


def test_a_horizon_on_a_model_that_dies_out():
    deaths = vr.EventModel([[-1]], lambda x, args: jnp.array([1.0 * x[0]]), [3])
    assert_near(
        vr.estimate(deaths, first, analysis=vr.FiniteHorizon(time=1.0, statistic="final")), 3 / np.e
    )
    extinction = vr.FiniteHorizon(until=lambda x, args: x[0] == 0, time=1e9)
    assert_near(vr.estimate(deaths, lambda x, args: 1, analysis=extinction), 1 + 1 / 2 + 1 / 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analysis": vr.Replications(), "stop": vr.Cycles(5)}, "Regenerative"),
        ({"analysis": vr.FiniteHorizon(5), "method": vr.Smoothing(1)}, "Crude"),
        ({"method": vr.NoiseControl()}, "PoissonControl"),
        ({"method": [vr.Splitting(), vr.Smoothing(1)]}, "cannot be combined"),
        ({"method": vr.Crude}, r"Crude\(\)"),
        (
            {"method": vr.InternalControl(1, 0, 2), "analysis": vr.Regenerative(3)},
            "one return state",
        ),
        ({"seed": -1}, "seed"),
        ({"replications": 10**12}, "replications"),
        ({"confidence": 95}, "0.95"),
    ],
)
def test_a_pair_that_cannot_work_names_one_that_can(options, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.estimate(*QUEUE, **CRUDE | options)


def test_a_given_warmup_is_judged_by_its_bias_and_not_by_the_period():
    flagged("after the warm-up", *QUEUE, analysis=vr.Replications(0), stop=vr.Steps(5000))
    options = {"analysis": vr.Replications(500), "stop": vr.Steps(1002), "replications": 8192}
    assert_near(vr.estimate(*birth_death(0.2), **CRUDE | options), 0.25)


@pytest.mark.parametrize("analysis", [vr.Regenerative(), vr.Replications()])
def test_a_fixed_length_still_leaves_a_history_to_plot(analysis):
    result = vr.estimate(*vr.zoo.mm1(), method=vr.Crude(), analysis=analysis, stop=vr.Steps(4096))
    steps, values, half_widths = result.history.T
    assert len(steps) >= 4 and (np.diff(steps) > 0).all() and half_widths[0] > half_widths[-1]
    assert (steps[-1], values[-1]) == (result.steps, result.value)


def test_a_control_with_long_tails_is_named_as_the_cause():
    wild = vr.PoissonControl(lambda x, args: x[0] ** 2 + 1e9 * (x[0] > 22))
    with pytest.warns(vr.EstimateWarning, match="the control fits badly"):
        vr.estimate(*vr.zoo.tandem(1, 0.5), method=wild, stop=vr.Steps(20_000), seed=0)
