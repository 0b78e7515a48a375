"""Random chains, rewards and traces in real tools' layouts read back equal, or are refused."""

import numpy as np
import pandas as pd
import pytest

import jaxvr as vr
from jaxvr._readers.recorded import Request, load_series
from tests.readers.tools import WRITERS, heard, rates, use_compiled_parser, written

CASES = 330
WORDS = ["up", "down", "start", "end", "Idle", "in repair", "état", "AAA", "CCC/C", "s1", "new"]
ENDS = [("from", "to"), ("source", "target"), ("from_rating", "to_rating"), ("state", "nextState")]
ENDS += [("i", "j"), ("Start state", "End state")]


def pick(random, options):
    return options[random.integers(len(options))]


def some_states(random):
    n = int(random.integers(2, 7))
    words = [str(word) for word in random.permutation(WORDS)[:n]]
    return pick(
        random, [words, words, list(range(n)), list(range(1, n + 1)), [*range(5, 5 * n + 1, 5)]]
    )


def some_chain(random):
    states, kind = some_states(random), pick(random, ["dtmc", "ctmc", "counts"])
    n = len(states)
    values = random.integers(1, 9, (n, n)) * (random.random((n, n)) < 0.6)
    values = values + np.roll(np.eye(n, dtype=int), 1, axis=1)
    if kind == "ctmc":
        values = values * (1 - np.eye(n, dtype=int)) * pick(random, [1, 0.25])
    truth = values if kind == "ctmc" else values / values.sum(axis=1, keepdims=True)
    return pd.DataFrame(truth if kind == "dtmc" else values, states, states), kind, truth


def shuffled(random, frame, axes=(0, 1)):
    for axis in axes:
        if random.random() < 0.6:
            frame = frame.take(random.permutation(frame.shape[axis]), axis=axis)
    return frame


def with_index(random, frame):
    """With the row numbers of pandas, of R, or of a subset, and whether they are written."""
    frame = frame.set_axis(np.arange(len(frame)) + pick(random, [0, 1, 101]))
    return frame, random.random() < 0.5


def with_blanks(random, frame, columns):
    if random.random() < 0.4:
        frame = frame.copy()
        frame[columns] = frame[columns].where(frame[columns] != 0)
    return frame


def as_matrix(random, frame):
    total = frame.sum(axis=1)
    frame = shuffled(random, with_blanks(random, frame, list(frame.columns)))
    if random.random() < 0.3:
        frame = frame.assign(**{pick(random, ["Total", "Check"]): total})
    if random.random() < 0.2:
        frame = frame.assign(Remarks="a guess")
    return frame.rename_axis(pick(random, [None, None, "state", "From/to"])), True


def as_edges(random, frame):
    source, target = pick(random, ENDS)
    value = pick(random, ["value", "weight", "per hour"])
    edges = frame.stack().rename_axis([source, target]).reset_index(name=value)
    edges = with_blanks(random, edges[(edges[value] != 0) | (random.random() < 0.5)], [value])
    if random.random() < 0.2:
        edges = edges.assign(comment="checked")
    edges, index = with_index(random, edges)
    return shuffled(random, edges), index


def chain_case(random, save):
    frame, kind, truth = some_chain(random)
    file = save(*pick(random, [as_matrix, as_edges])(random, frame))
    chain = heard(vr.load, file, kind=kind)[0]
    names = list(chain.names or map(str, range(chain.n)))
    assert sorted(names) == sorted(map(str, frame.index))
    order = [names.index(str(state)) for state in frame.index]
    np.testing.assert_allclose(rates(chain)[np.ix_(order, order)], truth, rtol=1e-12)


def reward_case(random, save):
    states = some_states(random)
    n = len(states)
    chain = vr.MarkovChain(np.full((n, n), 1 / n), names=None if states[0] == 0 else states)
    truth = pick(random, [random.permutation(n), random.integers(0, 3, n) * 1.25, random.random(n)])
    key, label = pick(random, ["state", "level", "machine"]), pick(random, [None, "cost"])
    frame, index = pd.DataFrame({key: states, "cost": truth}), True
    if (layout := random.random()) < 0.15:
        frame, label = shuffled(random, frame.set_index(key).T.rename_axis(None, axis=1)), None
    elif layout < 0.3:
        frame = shuffled(random, frame.set_index(key).rename_axis(None))
    else:
        frame = with_blanks(random, frame, ["cost"])
        frame = frame.assign(
            **{"other": random.random(n)} if label and random.random() < 0.5 else {}
        )
        frame = frame.assign(**{"note": "a guess"} if random.random() < 0.3 else {})
        frame, index = with_index(random, shuffled(random, frame))
    found = heard(vr.load_reward, save(frame, index), chain, label=label)[0]
    np.testing.assert_allclose(found, truth, rtol=1e-12)


def transition_reward_case(random, save):
    states = some_states(random)
    n = len(states)
    chain = vr.MarkovChain(np.full((n, n), 1 / n), names=None if states[0] == 0 else states)
    truth = random.integers(-2, 5, (n, n)) * 1.25 + np.eye(n) * 0.125
    file = save(*pick(random, [as_matrix, as_edges])(random, pd.DataFrame(truth, states, states)))
    found = heard(vr.load_reward, file, chain)[0]
    assert isinstance(found, vr.TransitionReward)
    np.testing.assert_allclose(found.F.toarray(), truth, rtol=1e-12)


def trace_case(random, save):
    n = int(random.integers(25, 60))
    truth = {"wait": random.exponential(1, n), "queue": random.poisson(3, n)}
    truth["blocked"] = np.arange(n) % 3 == 0
    others = {
        pick(random, ["time", "Time (s)", "sim_time", "x"]): random.exponential(1, n).cumsum(),
        "customer": [f"Customer {i}" for i in range(n)],
        "draw": np.arange(n) + 1,
        "servers": 2,
        "limit": np.inf,
        "lp__": random.normal(size=n),
    }
    others = {name: column for name, column in others.items() if random.random() < 0.4}
    frame, index = with_index(random, shuffled(random, pd.DataFrame(truth | others), axes=[1]))
    found, notice = heard(load_series, save(frame, index), Request())
    assert set(found) == set(truth) and all(repr(name) in notice for name in others)
    for name, (run,) in found.items():
        np.testing.assert_allclose(run.values, truth[name], rtol=1e-12)


@pytest.mark.parametrize("parser", ["python", "compiled"])
@pytest.mark.parametrize("case", [chain_case, reward_case, transition_reward_case, trace_case])
def test_no_file_is_misread(tmp_path, monkeypatch, case, parser):
    if parser == "compiled":
        use_compiled_parser(monkeypatch)
    seeds, refusals = range(CASES) if parser == "python" else range(CASES, CASES + 110), []
    for seed in seeds:
        writer = list(WRITERS)[seed % len(WRITERS)]

        def save(frame, index, writer=writer):
            return written(tmp_path, "table", WRITERS[writer](frame, index))

        try:
            case(np.random.default_rng(seed), save)
        except vr.ModelError as error:
            refusals.append((seed, writer, str(error)))
        except AssertionError as error:
            error.add_note(f"Seed {seed}, {writer}: {(tmp_path / 'table').read_bytes()[:600]}")
            raise
    assert len(refusals) < 0.1 * len(seeds), refusals
