import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxvr as vr
from jaxvr._models.alias import LOW_BITS, build_alias
from tests.helpers import assert_near, dense_law, random_matrix

P = np.array([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.75, 0.25]])


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, np.asarray, jnp.asarray, sp.csr_array, sp.coo_matrix, pd.DataFrame]
)
def test_every_form_of_matrix_gives_the_same_chain(form):
    np.testing.assert_allclose(vr.stationary(vr.MarkovChain(form(P))), dense_law(P), rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vr.MarkovChain([[0.5, 0.5]]), "square"),
        (lambda: vr.MarkovChain([[1, 0], [np.nan, 1]]), "Row 1"),
        (lambda: vr.MarkovChain([[1, 0], [-0.5, 1.5]]), "Row 1"),
        (lambda: vr.MarkovChain([[1, 0], [0, 0]]), "Row 1 is empty"),
        (lambda: vr.MarkovChain(P.T), "columns sum to 1"),
        (lambda: vr.ContinuousChain([[-1, 2], [1, -1]]), "Row 0"),
        (lambda: vr.SemiMarkovChain(P, [1, 0, 1]), "state 1"),
        (lambda: vr.MarkovChain(P, start=3), "start"),
        (lambda: vr.estimate(vr.MarkovChain(P), [1, 2]), "length 2"),
        (lambda: vr.estimate(vr.MarkovChain(P, names="abc"), [1, np.inf, 2]), "'b'"),
        (
            lambda: vr.estimate(vr.MarkovChain(np.eye(2)), [1, 2]),
            r"2 closed classes \(\{0\}, \{1\}\)",
        ),
        (lambda: vr.estimate(P, [1, 2, 3]), "MarkovChain"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(vr.ModelError, match=message):
        make()


def test_repeats_stored_zeros_and_rounding_are_accepted():
    chain = vr.MarkovChain.from_edges(
        [0, 0, 0, 1, 1], [1, 1, 0, 0, 1], [0.5, 0.5 + 1e-9, 0, 0.25, 0.75], 2
    )
    np.testing.assert_allclose(vr.stationary(chain), [0.2, 0.8], rtol=1e-8)


def test_a_frame_aligns_columns_and_rewards_by_name():
    frame = pd.DataFrame(P, index=list("abc"), columns=list("abc"))[list("cab")]
    reward = pd.Series({"c": 1.0, "a": 0.0, "b": 0.0})
    assert vr.exact(vr.MarkovChain(frame), reward).value == pytest.approx(dense_law(P)[2])


def test_an_absorbing_state_gives_its_reward_with_a_warning():
    with pytest.warns(vr.EstimateWarning, match="absorbing"):
        result = vr.estimate(vr.ContinuousChain([[0, 1], [0, 0]]), [3, 7])
    assert result.value == pytest.approx(7) and not result.ok


@given(st.integers(0, 10**6), st.integers(2, 40), st.floats(0, 14))
def test_alias_tables_hold_every_probability_to_float32_precision(seed, n, decades):
    weights = random_matrix(seed, n) * 10 ** (-decades * np.random.default_rng(seed).random((n, n)))
    chain = vr.MarkovChain(weights / weights.sum(axis=1, keepdims=True))
    table = build_alias(chain.graph, chain.probability)
    keep = (table.words >> 2 * LOW_BITS).astype(np.uint32).view(np.float32).astype(float)
    drawn = np.bincount(table.edges, np.column_stack([keep, 1 - keep]).ravel())
    drawn /= chain.graph.row_sums(drawn)[chain.graph.source]
    np.testing.assert_allclose(drawn, chain.probability, rtol=1e-6)


def test_one_dense_row_does_not_pad_the_others():
    n = 5000
    chain = vr.MarkovChain.from_edges(
        np.r_[np.zeros(n), 1:n],
        np.r_[0:n, np.zeros(n - 1)],
        np.r_[np.full(n, 1 / n), np.ones(n - 1)],
        n,
    )
    assert len(chain.dynamics().table.words) < 3 * n


@pytest.mark.statistical
@pytest.mark.parametrize("n", [6, 30])
def test_state_and_transition_rewards_in_continuous_time(n):
    random = np.random.default_rng(n)
    jumps, speed, F, f = (
        random_matrix(n, n),
        random.uniform(0.5, 5, n),
        random.random((n, n)),
        random.random(n),
    )
    time = dense_law(jumps) / speed
    truth = time @ (f + speed * (jumps * F).sum(axis=1)) / time.sum()
    chain, rewards = (
        vr.ContinuousChain(jumps * speed[:, None]),
        {"both": vr.TransitionReward(F, f), "state": f},
    )
    found = vr.estimate(chain, rewards, method=vr.Crude(), stop=vr.Steps(1000))
    assert_near(found["both"], truth)
    assert_near(found["state"], time @ f / time.sum())
    assert vr.exact(chain, rewards)["both"].value == pytest.approx(truth, rel=1e-12)


@pytest.mark.statistical
def test_states_beyond_the_packed_word_are_reached():
    n = 2**LOW_BITS + 5
    source = np.repeat(np.arange(n), 2)
    chain = vr.MarkovChain.from_edges(source, np.tile([3, n - 1], n), np.tile([0.25, 0.75], n), n)
    assert_near(
        vr.estimate(chain, np.arange(n), method=vr.Crude(), stop=vr.Steps(100)),
        0.75 + 0.75 * (n - 1),
    )


@pytest.mark.statistical
def test_simulate_gives_paths_with_the_right_transitions(x64):
    paths = np.asarray(
        jax.jit(lambda k: vr.simulate(vr.MarkovChain(P, start=2), k, steps=200, replications=100))(
            jax.random.key(0)
        )
    )
    assert paths.shape == (100, 200) and (paths[:, 0] == 2).all()
    counts = np.bincount((3 * paths[:, :-1] + paths[:, 1:]).ravel(), minlength=9).reshape(3, 3)
    visits = counts.sum(axis=1, keepdims=True)
    assert (np.abs(counts - visits * P) <= 4 * np.sqrt(visits * P * (1 - P))).all()
