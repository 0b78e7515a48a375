import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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


@pytest.mark.parametrize(
    "chain", [vr.zoo.mm1(0.98, 900).model, expander(20_000)], ids=["direct", "iterated"]
)
def test_the_adjoint_solve(chain):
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
