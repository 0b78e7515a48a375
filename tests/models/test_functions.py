import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr import distributions as d
from tests.helpers import assert_near, birth_death_rates, first, itself

SHORT = {"method": vr.Crude(), "stop": vr.Steps(500)}
LAWS = [
    (d.Exponential(2.0), stats.expon(scale=0.5)),
    (d.Erlang(3, 2.0), stats.gamma(3, scale=0.5)),
    (d.Uniform(1.0, 4.0), stats.uniform(1, 3)),
    (d.Normal(1.0, 2.0), stats.norm(1, 2)),
    (d.LogNormal(0.2, 0.5), stats.lognorm(0.5, scale=np.exp(0.2))),
    (d.Weibull(1.5, 2.0), stats.weibull_min(1.5, scale=2)),
]


@pytest.mark.statistical
@pytest.mark.parametrize(("ours", "theirs"), LAWS)
def test_distributions_match_scipy(ours, theirs, x64):
    draws = jax.jit(lambda key: ours.sample(key, 50_000))(jax.random.key(0))
    assert stats.kstest(np.asarray(draws), theirs.cdf).pvalue > 1e-4
    assert [ours.moment(k) for k in (1, 2, 3)] == pytest.approx(
        [theirs.moment(k) for k in (1, 2, 3)]
    )
    assert ours.variance == pytest.approx(theirs.var())
    if ours.has_density:
        np.testing.assert_allclose(ours.log_density(draws[:9]), theirs.logpdf(draws[:9]))
    if ours.least() >= 0:
        assert ours.laplace(0.7) == pytest.approx(
            [theirs.expect(lambda x, k=k: x**k * np.exp(-0.7 * x)) for k in (0, 1)]
        )


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (d.Hyperexponential([0.25, 0.75], [0.5, 3.0]), 0.75, 2 + 1 / 6 - 0.75**2),
        (d.Bernoulli(0.3), 0.3, 0.21),
        (d.Deterministic(2.0), 2, 0),
    ],
)
def test_mixtures_and_discrete_laws(law, mean, variance, x64):
    assert (law.mean, law.variance) == pytest.approx((mean, variance))
    assert abs(
        jax.jit(lambda key: law.sample(key, 50_000))(jax.random.key(1)).mean() - mean
    ) <= 4 * np.sqrt(variance / 50_000)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "name", ["jackson", "machine_repair", "gene_expression", "inventory", "autoregression"]
)
def test_zoo_models_match_their_closed_forms(name):
    assert_near(vr.estimate(*vr.zoo.get(name)(), **SHORT), vr.zoo.answer(name))


@pytest.mark.statistical
def test_models_without_a_closed_form_keep_their_flows_in_balance():
    served = vr.estimate(
        vr.zoo.shortest_queue(3, 0.6).model, lambda x, args: (x > 0).sum(), **SHORT
    )
    assert_near(served, 3 * 0.6)
    assert_near(vr.estimate(vr.zoo.reentrant(0.6).model, lambda x, args: x[2] > 0, **SHORT), 0.3)
    immunity = vr.estimate(
        vr.zoo.epidemic(50).model, lambda x, args: x[1] - 0.2 * (50 - x.sum()), **SHORT
    )
    assert_near(immunity, 0)


@pytest.mark.statistical
def test_a_pytree_state_with_vector_noise_and_a_float32_start():
    def step(x, noise, args):
        return {"level": 0.5 * x["level"] + noise, "flag": noise[0] > 0}

    model = vr.StepModel(
        step, {"level": jnp.zeros(2, jnp.float32), "flag": False}, d.Normal(np.zeros(2), 1.0)
    )
    assert_near(
        vr.estimate(model, lambda x, args: x["level"].sum() ** 2 + x["flag"], **SHORT),
        2 / 0.75 + 0.5,
    )


@pytest.mark.statistical
def test_large_counts_do_not_overflow_in_a_reward():
    model = vr.EventModel(
        [[1], [-1]], lambda x, args: [1.0 * (x[0] == 10**5), 1.0 * (x[0] > 10**5)], [10**5]
    )
    result = vr.estimate(model, lambda x, args: x[0] ** 2, **SHORT | {"stop": vr.Steps(501)})
    assert_near(result, 1e10 + 1e5 + 0.5)


def test_changing_args_compiles_nothing(compilations):
    def rates(x, args):
        return [1.25 * rate for rate in birth_death_rates(x, args)]  # as in no other test

    def run(arrival, room):
        model = vr.EventModel([[1], [-1]], rates, [0], {"arrival": arrival, "room": room})
        return vr.estimate(
            model, first, method=vr.PoissonControl(vr.Polynomial(2)), stop=vr.Steps(300)
        )

    before, count = run(0.5, 4), len(compilations)
    assert count > 0
    assert run(0.6, 5).value > before.value
    assert len(compilations) == count


def events(rates, reward=first, jumps=((1,), (-1,))):
    return lambda: vr.estimate(
        vr.EventModel(jumps, rates, [0]),
        reward,
        method=vr.Crude(),
        stop=vr.Steps(50_000),
        replications=256,
        analysis=vr.Replications(0),
    )


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (events(lambda x, a: [2.5 - x[0], x[0]]), r"Event 0 has rate -0.5 in state \[3\]"),
        (events(lambda x, a: [x[0] < 2, x[0] == 1]), r"State \[2\] has no way out"),
        (
            events(lambda x, a: [1.0, x[0]], lambda x, a: 1 / (x[0] - 4)),
            r"not finite in state \[4\]",
        ),
        (events(lambda x, a: [1.0], jumps=[[2**15]]), "near overflow"),
        (events(lambda x, a: [1.0, 1.0 if x[0] > 0 else 0.0]), "jnp.where"),
        (events(lambda x, a: [1.0, np.minimum(x[0], 2)]), "jax.numpy"),
        (events(lambda x, a: [1.0]), "must return 2 numbers"),
        (events(lambda x: [1.0, 1.0]), r"must take \(x, args\)"),
        (events(lambda x, a: [1.0, x[0]], lambda x, a: jnp.ones(1001)), "1,000"),
        (
            lambda: vr.estimate(vr.StepModel(lambda x, e, a: (x, e), 0.0, d.Normal()), itself),
            "shaped like start",
        ),
        (
            lambda: vr.estimate(vr.StepModel(lambda x, e, a: 9 * x + e, 0.0, d.Normal()), itself),
            "unstable",
        ),
        (
            lambda: vr.estimate(
                vr.SingleServerQueue(d.Exponential(), d.Deterministic(1.0)), itself
            ),
            "overloaded",
        ),
        (lambda: vr.SingleServerQueue(d.Normal(5.0), d.Deterministic(1.0)), "never negative"),
        (lambda: d.Exponential(-1), "rate"),
    ],
)
def test_faults_name_the_state_or_the_fix(run, message):
    with pytest.raises(vr.ModelError, match=message):
        run()
