import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxvr as vr
from jaxvr._linalg.solver import solver
from tests.helpers import dense_law, dense_variance, random_matrix


def expander(n):
    """Doubly stochastic, so its law is uniform; and too well connected to eliminate."""
    random = np.random.default_rng(0)
    targets = np.concatenate([np.roll(np.arange(n), 1), *(random.permutation(n) for _ in range(4))])
    return vr.MarkovChain.from_edges(np.tile(np.arange(n), 5), targets, np.full(5 * n, 0.2), n)


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_exact_answers_match_dense_algebra(seed, n):
    P, f = random_matrix(seed, n, 0.3), np.random.default_rng(seed).normal(size=n)
    chain = vr.MarkovChain(P)
    found, g = vr.exact(chain, f), vr.poisson(chain, f)
    assert found.value == pytest.approx(dense_law(P) @ f, abs=1e-12)
    assert found.variance == pytest.approx(dense_variance(P, f), abs=1e-9)
    np.testing.assert_allclose(f + P @ g - g, found.value, atol=1e-10)


def test_tiny_probabilities_keep_their_relative_accuracy():
    chain, truth = vr.zoo.mm1(0.75, 2000).model, 0.25 * 0.75 ** np.arange(2001)
    np.testing.assert_allclose(vr.stationary(chain), truth, rtol=1e-10)
    result = vr.estimate(chain, np.arange(2001) == 2000)
    assert result.ok and result.interval[0] <= truth[-1] <= result.interval[1] < 1.001 * truth[-1]


def test_a_stiff_chain():
    law = vr.stationary(
        vr.MarkovChain([[1 - 1e-17, 1e-17, 0], [0.5, 0, 0.5], [0, 3e-17, 1 - 3e-17]])
    )
    np.testing.assert_allclose(law, [0.75, 1.5e-17, 0.25], rtol=1e-12)


def test_iteration_takes_over_where_elimination_would_fill_in():
    chain, f = expander(20_000), np.arange(20_000) % 10
    assert vr.exact(chain, f).value == pytest.approx(4.5, rel=1e-10)
    result = vr.estimate(chain, f, stop=vr.Precision(1e-7))
    assert result.choices["settled_by"] == "bounds" and result.variance_reduction is None
    assert result.interval[0] <= 4.5 <= result.interval[1]


def three_queues(loads, paces, room=30):
    """The generator of independent queues, and their joint law."""
    Q, law = sp.csr_array((1, 1)), np.ones(1)
    for load, pace in zip(loads, paces, strict=True):
        own = sp.diags_array([np.full(room - 1, load), np.ones(room - 1)], offsets=[1, -1])
        Q, law = sp.kronsum(pace * own, Q), np.kron(law, load ** np.arange(room))
    return sp.coo_array(sp.csr_array(Q)), law / law.sum()


def test_time_scales_far_apart():
    Q, law = three_queues([0.8] * 3, [1, 1, 1e-7], 40)
    total = np.indices((40, 40, 40)).sum(axis=0).ravel()
    result = vr.estimate(vr.ContinuousChain(Q), total, stop=vr.Precision(1e-6))
    assert result.ok and result.choices["settled_by"] == "bounds"
    assert result.interval[0] <= law @ total <= result.interval[1]


def test_an_iterated_law_keeps_small_chances_and_slow_parts():
    Q, law = three_queues([0.1, 0.5, 1.5], [1, 1e-3, 1e-6])
    chain = vr.ContinuousChain(Q)
    np.testing.assert_allclose(vr.stationary(chain), law, rtol=1e-6)
    assert law.min() < 1e-40 and not solver(chain).direct(solver(chain).fair_work)


def test_under_jit_a_large_chain_iterates_without_the_host(x64):
    Q, _ = three_queues([1, 1, 1], [1, 1, 1])
    total = np.indices((30, 30, 30)).sum(axis=0).ravel()

    def answers(load):
        rates = jnp.where(Q.col > Q.row, load, 1.0)
        chain = vr.ContinuousChain.from_edges(Q.row, Q.col, rates, len(total))
        law = vr.stationary(chain)
        return jnp.array([law @ total, law[-1], vr.poisson(chain, total)[0]])

    def truth(load):
        Q, law = three_queues([load], [1])
        generator, length = Q.toarray() - np.diag(Q.sum(axis=1)), np.arange(30)
        g = np.linalg.solve(law - generator, length - law @ length)
        return np.array([3 * law @ length, law[-1] ** 3, 3 * g[0]])

    def with_slopes(load):
        return jax.jvp(answers, (load,), (1.0,))

    assert "callback" not in str(jax.make_jaxpr(with_slopes)(0.6))
    values, slopes = jax.jit(with_slopes)(0.6)
    np.testing.assert_allclose(values, truth(0.6), rtol=1e-8)
    differences = (truth(0.6 + 1e-6) - truth(0.6 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, differences, rtol=1e-6)


def switches(rates_of):
    """A chain on 14 switches, from the rates `rates_of(state, switch, target)`."""
    source, switch = np.divmod(np.arange(14 << 14), 14)
    target = source ^ (1 << switch)
    return vr.ContinuousChain.from_edges(source, target, rates_of(source, switch, target), 2**14)


def test_the_slope_of_a_tiny_chance_keeps_its_digits(x64):
    odds = np.linspace(0.5, 2, 14)

    def all_down(rate):
        chain = switches(lambda s, k, t: jnp.where(t < s, 1.0, rate * odds[k]))
        return vr.stationary(chain)[-1]

    truth = jax.grad(lambda rate: jnp.prod(rate * odds / (1 + rate * odds)))(0.001)
    np.testing.assert_allclose(jax.jit(jax.grad(all_down))(0.001), truth, rtol=1e-8)


def test_a_very_slow_switch_and_two_deep_wells_are_solved():
    slow = switches(lambda s, k, t: np.where(t < s, 3.0, 1.0) * np.where(k == 13, 1e-13, 1))
    assert vr.stationary(slow)[2**13 :].sum() == pytest.approx(0.25, rel=1e-9)
    count = np.bitwise_count(np.arange(2**14)).astype(float)
    energy = -0.8 * (count - 7) ** 2 - 0.05 * count
    wells = switches(lambda s, k, t: np.exp(np.minimum(0, energy[s] - energy[t])))
    np.testing.assert_allclose(vr.stationary(wells), special.softmax(-energy), rtol=1e-8)


def test_under_jit_a_solve_that_cannot_be_trusted_is_nan(x64):
    half = expander(10_000).graph
    source = np.concatenate([half.source, half.source + 10_000, [0, 10_000]])
    target = np.concatenate([half.target, half.target + 10_000, [10_000, 0]])

    @jax.jit
    def share_of_the_first_half(link):
        even = np.tile(expander(10_000).probability, 2)
        rates = jnp.concatenate([even, jnp.array([link, 3 * link])])
        chain = vr.ContinuousChain.from_edges(source, target, rates, 20_000)
        return vr.stationary(chain)[:10_000].sum()

    assert share_of_the_first_half(1.0) == pytest.approx(0.75, rel=1e-7)
    assert np.isnan(share_of_the_first_half(1e-15))


def test_sweeps_of_a_traced_chain_are_one_loop_with_no_callback(x64):
    def smoothed(load, k):
        method = vr.Smoothing(k)
        return vr.long_run_average(
            *vr.zoo.mm1(load), jax.random.key(0), steps=8, replications=4, method=method
        )

    short, long = (str(jax.make_jaxpr(smoothed, static_argnums=1)(0.5, k)) for k in (10, 90))
    assert len(short) == len(long) and "callback" not in long


def test_the_adjoint_solve():
    chain = vr.zoo.mm1(0.98, 900).model
    right = np.cos(np.arange(chain.n))
    x = solver(chain).adjoint(right - right.mean())
    np.testing.assert_allclose(x - x @ chain.matrix(), right - right.mean(), atol=1e-8)


@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_implicit_derivatives_match_differences_of_dense_algebra(differentiate, x64):
    A, B, f = random_matrix(1, 6), random_matrix(2, 6), np.arange(6.0)
    source, target = np.nonzero(A + B)

    def ours(t):
        chain = vr.MarkovChain.from_edges(source, target, (t * A + (1 - t) * B)[source, target], 6)
        return jnp.concatenate([vr.stationary(chain), vr.poisson(chain, t * f)])

    def theirs(t):
        P = t * A + (1 - t) * B
        law = dense_law(P)
        return np.r_[law, np.linalg.solve(np.eye(6) - P + law, t * (f - law @ f))]

    found = jax.jit(jax.vmap(differentiate(ours)))(jnp.array([0.3, 0.6]))
    np.testing.assert_allclose(
        found, [(theirs(t + 1e-6) - theirs(t - 1e-6)) / 2e-6 for t in (0.3, 0.6)], atol=1e-7
    )


def test_traced_solves_warn_in_float32():
    with pytest.warns(UserWarning, match="float32"):
        law = jax.jit(lambda p: vr.stationary(vr.MarkovChain([[1 - p, p], [0.5, 0.5]])))(0.25)
    np.testing.assert_allclose(law, [2 / 3, 1 / 3], rtol=1e-6)
