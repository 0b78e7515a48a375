"""Input is read as it was meant, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvr as vr
from jaxvr._models import side_by_side
from jaxvr.distributions import Deterministic, Exponential, Normal
from tests.helpers import assert_near, first, itself

BRIEF = {"method": vr.Crude(), "stop": vr.Steps(300), "replications": 512}
NAMES = ["up", "worn", "down"]
# Times in the states are 10, 5 and 1, and each is visited once in a cycle.
RATES = pd.DataFrame([[0, 0.1, 0], [0, 0, 0.2], [1, 0, 0]], NAMES, NAMES)


def test_labelled_input_aligns_by_name():
    machine = vr.ContinuousChain(RATES[NAMES[::-1]])
    costs = pd.Series({"down": 32.0, "up": 0.0, "worn": 0.0})
    repairs = pd.DataFrame(0.0, NAMES[::-1], sorted(NAMES))
    repairs.loc["down", "up"] = 48
    assert vr.exact(machine, costs).value == pytest.approx(2)
    assert vr.exact(machine, vr.TransitionReward(repairs, costs)).value == pytest.approx(5)
    holding = pd.Series({"worn": 5, "down": 1, "up": 10})
    assert vr.exact(vr.SemiMarkovChain(np.sign(RATES), holding), costs).value == pytest.approx(2)
    with pytest.raises(vr.ModelError, match="broken"):
        vr.exact(machine, costs.rename({"down": "broken"}))


def test_a_labelled_start_aligns_with_labelled_jumps():
    jumps = pd.DataFrame([[1, 0]], columns=["done", "left"])
    model = vr.EventModel(jumps, lambda x, _: [1.0], pd.Series({"left": 5, "done": 2}))
    assert model.start.tolist() == [2, 5]


def test_a_reward_whose_integers_would_overflow_is_right():
    coin = vr.EventModel([[1], [-1]], lambda x, _: [x[0] == 10**5, x[0] > 10**5], [10**5])
    result = vr.estimate(coin, lambda x, _: x[0] ** 5 * (x[0] - 10**5), **BRIEF)
    assert result.value == pytest.approx((1e5 + 1) ** 5 / 2, rel=0.01)


def test_time_on_a_queue_is_the_clock():
    """Customers come every 2 and take 3, so the five who arrive before 9 wait 0, 1, 2, 3 and 4."""
    queue = vr.SingleServerQueue(Deterministic(2.0), Deterministic(3.0))
    result = vr.estimate(queue, itself, analysis=vr.FiniteHorizon(time=9), **BRIEF)
    assert result.ok and result.value == pytest.approx(10)


def test_rounding_below_zero_is_zero_but_more_is_refused():
    stay = 1 - 0.9 - 0.1
    assert stay < 0
    chain = vr.MarkovChain([[stay, 0.9, 0.1], [1, 0, 0], [1, 0, 0]])
    assert vr.exact(chain, [0, 1, 0]).value == pytest.approx(0.45)
    with pytest.raises(vr.ModelError, match="negative"):
        vr.MarkovChain([[-1e-6, 1 + 1e-6], [1, 0]])


def test_a_draw_is_never_exactly_zero():
    """In float32 one uniform in 2^25 would round to 1, and these 2^28 draws would hold several."""
    gumbel = vr.StepModel(lambda x, e, _: -jnp.log(e), 0.0, Exponential())
    result = vr.estimate(gumbel, itself, method=vr.Crude(), stop=vr.Steps(2**17))
    assert_near(result, np.euler_gamma)


def kept_sum(total):
    """Two accounts share what they started with, for ever."""

    def step(x, noise, _):
        return jnp.array([x.sum() / 2 + noise, x.sum() / 2 - noise])

    return vr.StepModel(step, jnp.array([1.0, 2.0]) * total, Normal()), first


def by_closure(rate):
    model = vr.EventModel([[1], [-1]], lambda x, _: [rate, 1.0 * x[0]], [0])
    return model, lambda x, _: rate * x[0]


@pytest.mark.parametrize(("build", "slope"), [(kept_sum, 1.5), (by_closure, 4.0)])
def test_slopes_pass_through_the_start_and_closures(build, slope, x64):
    result = vr.gradient(build, 2.0, baseline=False, **BRIEF)
    assert result.ok and abs(result.value - slope) <= 4 * result.stderr + 1e-9

    def average(theta, key):
        return vr.long_run_average(*build(theta), key, steps=200, replications=256)

    found = jax.vmap(jax.grad(average), (None, 0))(2.0, jax.random.split(jax.random.key(0), 16))
    assert abs(found.mean() - slope) <= 4 * found.std() / 4 + 1e-9


def test_wide_rates_as_an_array_choose_events_in_proportion():
    """Forty independent counts, with 80 events, so events are chosen in two stages."""
    means = np.linspace(0.0, 3.9, 40)
    model = vr.EventModel(
        np.vstack([np.eye(40), -np.eye(40)]), lambda x, m: jnp.concatenate([m, x]), [0] * 40, means
    )
    rewards = {i: lambda x, _, i=i: x[i] for i in (1, 8, 9, 39)}
    for i, result in vr.estimate(model, rewards, **BRIEF | {"stop": vr.Steps(3000)}).items():
        assert_near(result, means[i])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.concatenate([jnp.ones(2), x[::-1] * x.sum()]),
        lambda x: (x[:, None] * x[np.array([2, 0, 0])]).reshape(-1),
        lambda x: jnp.where(x > 0, jnp.cumsum(x), x[jnp.argmax(x)]),
        lambda x: jnp.arange(24.0).reshape(6, 4) @ x.at[1].set(3.0),
        lambda x: x.reshape(2, 2)[:, np.array([1, 1, 0])].T.ravel(),
        lambda x: jax.lax.cond(x[0] > 0, jnp.sort, jnp.abs, x),
    ],
)
def test_rates_side_by_side_equal_rates_one_at_a_time(function, x64):
    states = np.random.default_rng(0).normal(size=(4, 5))
    (found,) = side_by_side.evaluate(jax.make_jaxpr(function)(states[:, 0]), [], [states])
    expected = [function(jnp.asarray(state)) for state in states.T]
    np.testing.assert_allclose(found.T, expected, rtol=1e-12)
