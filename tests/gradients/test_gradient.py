import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvr as vr
from jaxvr import distributions as d
from tests.helpers import assert_near, dense_law, first, itself, queue_length, random_matrix

pytestmark = pytest.mark.statistical
QUICK = {"stop": vr.Steps(2000), "baseline": False, "method": vr.Crude()}
LINE = functools.partial(vr.zoo.tandem, 2)


def closure_queue(theta):
    model = vr.EventModel(
        [[1], [-1]], lambda x, args: [theta["in"], theta["out"] * (x[0] > 0)], [0]
    )
    return model, lambda x, args: theta["cost"][0] * x[0]


def test_the_default_beats_the_crude_ratio_on_a_network():
    result = vr.gradient(LINE, 0.8)
    assert_near(result, 50)
    assert result.variance_reduction > 10 and result.choices["estimator"] == "likelihood-ratio"


@pytest.mark.filterwarnings("ignore::jaxvr.EstimateWarning")
def test_rounding_is_not_taken_for_a_control():
    build = functools.partial(vr.zoo.tandem, 1)
    found = [vr.gradient(build, 0.5, seed=seed, replications=512, **QUICK) for seed in range(40)]
    scores = [(result.value - 4) / result.stderr for result in found]
    assert abs(np.mean(scores)) < 3 / np.sqrt(40)


def test_a_pytree_of_closed_over_parameters_with_a_zero_component():
    theta = {"in": 0.5, "out": 1.0, "cost": np.array([2.0, 7.0])}
    result = vr.gradient(closure_queue, theta, method=vr.Crude(), stop=vr.Precision(0.03))
    assert result.ok and result.value["cost"].shape == (2,)
    for name, truth in {"in": 8, "out": -4, "cost": np.array([1, 0])}.items():
        assert np.all(np.abs(result.value[name] - truth) <= 4 * result.stderr[name])


def test_precision_finishes_on_a_noisy_zero():
    result = vr.gradient(
        lambda rate: (LINE(0.5, jnp.array([1.0, rate]))[0], first),
        1.5,
        method=vr.Crude(),
        stop=vr.Precision(0.05),
    )
    assert_near(result, 0)
    assert result.stderr > 0


def test_a_trace_stands_in_for_cycles_and_a_short_one_is_flagged():
    assert_near(vr.gradient(LINE, 0.5, trace=256, **QUICK), 8)
    with pytest.warns(vr.EstimateWarning, match="trace is too short"):
        vr.gradient(LINE, 0.5, trace=8, **QUICK)


@pytest.mark.parametrize("method", [vr.Crude(), vr.Auto()], ids=repr)
def test_a_random_finite_chain(method):
    A, B, F = random_matrix(1, 5), random_matrix(2, 5), np.arange(25.0).reshape(5, 5)

    def average(t):
        P = t * A + (1 - t) * B
        return t * dense_law(P) @ (P * F).sum(axis=1)

    result = vr.gradient(
        lambda t: (vr.MarkovChain(t * A + (1 - t) * B), vr.TransitionReward(t * F)),
        0.4,
        **QUICK | {"method": method},
    )
    assert_near(result, (average(0.4 + 1e-6) - average(0.4 - 1e-6)) / 2e-6)


@pytest.mark.parametrize("estimator", ["pathwise", "likelihood-ratio"])
def test_pollaczek_khinchine(estimator):
    def build(theta):
        service = d.Hyperexponential([theta[1], 1 - theta[1]], [1.0, 3.0])
        return vr.SingleServerQueue(d.Exponential(theta[0]), service), itself

    def wait(theta):
        rate, p = theta
        return rate * (p + (1 - p) / 9) / (1 - rate * (p + (1 - p) / 3))

    theta = jnp.array([0.75, 0.5])
    assert_near(vr.gradient(build, theta, estimator=estimator, **QUICK), jax.grad(wait)(theta))


def test_an_indicator_falls_back_to_the_likelihood_ratio():
    def build(load):
        return vr.zoo.waiting_time(load).model, lambda w, args: w > 0

    result = vr.gradient(build, 0.5, **QUICK)
    assert_near(result, 1)
    assert result.choices["estimator"] == "likelihood-ratio"
    with pytest.raises(vr.ModelError, match="indicator"):
        vr.gradient(build, 0.5, estimator="pathwise")


@pytest.mark.parametrize(
    ("build", "theta", "message"),
    [
        (lambda p: (vr.MarkovChain([[1 - p, p], [0.5, 0.5]]), [0, 1]), 0.0, "off zero"),
        (
            lambda p: (
                vr.EventModel([[1], [-1], [2]], lambda x, a: [0.3, 1.0 * (x[0] > 0), p], [0]),
                first,
            ),
            0.0,
            "off zero",
        ),
        (lambda s: vr.zoo.inventory(s=s), 20.0, "comparison"),
        (
            lambda p: (
                vr.StepModel(lambda x, key, a: 1.0 * jax.random.bernoulli(key, a), 0.0, args=p),
                itself,
            ),
            0.3,
            "comparison",
        ),
        (lambda load: vr.zoo.mm1(float(load)), 0.5, "NumPy"),
        (lambda load: vr.zoo.mm1(np.asarray(load)), 0.5, "NumPy"),
        (lambda load: vr.zoo.mm1(load).model, 0.5, r"\(model, reward\)"),
    ],
)
def test_silently_wrong_cases_are_refused(build, theta, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.gradient(build, theta, **QUICK)


@pytest.mark.parametrize(
    ("build", "method", "differentiate", "truth"),
    [
        (LINE, vr.PoissonControl(vr.Polynomial(2)), jax.grad, 8),
        (
            vr.zoo.mm1,
            vr.Crude(),
            jax.jacfwd,
            (queue_length(0.5 + 1e-6) - queue_length(0.5 - 1e-6)) / 2e-6,
        ),
        (vr.zoo.waiting_time, vr.Crude(), jax.grad, 4),
        (
            lambda load: (vr.zoo.waiting_time(load).model, lambda w, args: w > 0),
            vr.Crude(),
            jax.grad,
            1,
        ),
    ],
)
def test_long_run_average_has_the_true_derivative(build, method, differentiate, truth, x64):
    def average(load, key):
        return vr.long_run_average(*build(load), key, steps=400, replications=128, method=method)

    slopes = jax.jit(jax.vmap(differentiate(average), (None, 0)))(
        0.5, jax.random.split(jax.random.key(0), 30)
    )
    assert abs(slopes.mean() - truth) < 4 * slopes.std() / np.sqrt(29) < 0.2 * truth


@pytest.mark.parametrize("method", [vr.Crude(), vr.Smoothing(1)], ids=repr)
def test_long_run_average_solves_for_a_probability_that_moves_off_zero(method, x64):
    A = np.array([[0.5, 0.5, 0, 0], [0.2, 0, 0.8, 0], [0.6, 0, 0.4, 0], [0, 0, 0.5, 0.5]])
    B, F = random_matrix(3, 4, density=1), np.arange(16.0).reshape(4, 4)

    def exact(t):
        return dense_law(A + t * (B - A)) @ ((A + t * (B - A)) * F).sum(axis=1)

    def average(t, key):
        chain, size = vr.MarkovChain(A + t * (B - A)), {"steps": 100, "replications": 128}
        return vr.long_run_average(chain, vr.TransitionReward(F), key, method=method, **size)

    keys, truth = jax.random.split(jax.random.key(0), 30), (exact(1e-6) - exact(-1e-6)) / 2e-6
    slopes = jax.jit(jax.vmap(jax.grad(average), (None, 0)))(0.0, keys)
    assert abs(slopes.mean() - truth) < 4 * slopes.std() / np.sqrt(29) < 0.05 * truth


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_long_run_average_has_no_finite_slope_in_a_rate_that_moves_off_zero(differentiate, x64):
    def average(theta):
        def rates(x, args):
            return [theta[0], 1.0 * (x[0] > 0), theta[1]]

        model = vr.EventModel([[1], [-1], [2]], rates, [0])
        return vr.long_run_average(model, first, jax.random.key(0), steps=64, replications=32)

    slopes = jax.jit(differentiate(average))
    assert np.isfinite(slopes(jnp.array([0.3, 0.0]))).tolist() == [True, False]
    assert np.isfinite(slopes(jnp.array([0.3, 0.1]))).all()


def test_long_run_average_warns_in_float32_and_refuses_a_jump():
    def average(s):
        return vr.long_run_average(
            *vr.zoo.inventory(s=s), jax.random.PRNGKey(0), steps=300, replications=256
        )

    with pytest.warns(UserWarning, match="float32"):
        assert jax.jit(average)(20.0) == pytest.approx(vr.zoo.answer("inventory"), rel=0.02)
        with pytest.raises(vr.ModelError, match="comparison"):
            jax.grad(average)(20.0)


def test_a_sweep_compiles_once_and_pairs_its_points(compilations):
    def build(load):
        return closure_queue({"in": load, "out": 1.0, "cost": [1.0]})

    options = {"method": vr.Crude(), "stop": vr.Steps(2000)}
    vr.sweep(build, [0.3], **options)
    compilations.clear()
    points = vr.sweep(build, np.array([0.5, 0.505, 0.6]), **options)
    assert not compilations
    change = points.difference(1, 0)
    assert_near(change, 0.505 / 0.495 - 1)
    assert change.stderr < points[0].stderr / 2
    frame = pd.DataFrame(points)
    assert frame.theta.tolist() == [0.5, 0.505, 0.6] and frame.difference[1] == change.value


def test_jumps_and_start_may_be_made_with_jax_numpy(x64):
    def build(load):
        def rates(x, args):
            return jnp.array([load, x[0] > 0])

        return vr.EventModel(jnp.array([[1], [-1]]), rates, jnp.zeros(1, int)), first

    def average(load, key):
        return vr.long_run_average(*build(load), key, steps=400, replications=128)

    assert_near(vr.gradient(build, 0.5, **QUICK), 4)
    keys = jax.random.split(jax.random.key(0), 30)
    slopes = jax.jit(jax.vmap(jax.grad(average), (None, 0)))(0.5, keys)
    assert abs(slopes.mean() - 4) < 4 * slopes.std() / np.sqrt(29)
