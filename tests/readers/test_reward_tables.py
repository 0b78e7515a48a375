"""Each reward goes to the state that its file means."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import jaxvr as vr
from tests.readers.tools import WRITERS, heard, saved, written

NAMED = vr.MarkovChain(np.full((3, 3), 1 / 3), names=["good", "worn", "bad"])
NUMBERED = vr.MarkovChain(np.full((3, 3), 1 / 3))
COSTS = pd.DataFrame({"state": ["bad", "good", "worn"], "cost": [90, 0, 7.5]}, [1, 2, 3])


def read(folder, text, chain=NAMED, **options):
    reward, notice = heard(vr.load_reward, written(folder, "cost.csv", text), chain, **options)
    return reward.tolist(), notice


@pytest.mark.parametrize("label", [None, "cost"])
@pytest.mark.parametrize(
    ("text", "chain"),
    [
        ("level,cost\n2,90\n0,0\n1,7.5\n", NUMBERED),
        (",machine,cost\n0,0,0\n1,1,7.5\n2,2,90\n", NUMBERED),
        (COSTS.to_csv(), NAMED),
        (WRITERS["write.csv"](COSTS, True), NAMED),
        (WRITERS["write.table"](COSTS, True), NAMED),
        ("state,note,cost\nworn,some rust,7.5\ngood,as new,\nbad,scrap,90\n", NAMED),
    ],
    ids=["key", "key beside an index", "to_csv", "write.csv", "write.table", "blank and note"],
)
def test_the_column_of_states_orders_the_rewards(tmp_path, text, chain, label):
    assert read(tmp_path, text, chain, label=label)[0] == [0, 7.5, 90]


def test_the_header_of_savetxt_names_the_states(tmp_path):
    text = saved(lambda f: np.savetxt(f, [[90, 0, 7.5]], delimiter=",", header="bad,good,worn"))
    assert read(tmp_path, text) == ([0, 7.5, 90], "")


def test_an_order_that_is_assumed_is_said(tmp_path):
    assert "in the order 'good', 'worn' and 'bad'" in read(tmp_path, "0\n7.5\n90\n")[1]


@pytest.mark.parametrize("writer", ["to_csv", "write.table", "titled"])
def test_a_row_of_rewards_for_two_states(tmp_path, writer):
    text = WRITERS[writer](pd.DataFrame([[2.5, 4]], ["cost"], [1, 0]), True)
    assert read(tmp_path, text, vr.MarkovChain([[0, 1], [1, 0]]))[0] == [4, 2.5]


@pytest.mark.parametrize(
    ("text", "chain", "message"),
    [
        (pd.Series([0, 7.5, 90]).to_csv(index=False), NAMED, "pandas' header"),
        ("state,cost\ngood,none\nworn,7.5\nbad,90\n", NAMED, "Line 2, column 2 holds 'none'"),
        ("state,cost\ngood,0\nbad,90\n", NAMED, "'worn'.* listed 0 times"),
        (COSTS.assign(hours=1.5).to_csv(), NAMED, r"--label\): cost, hours\.$"),
        (COSTS.to_csv(), NUMBERED, "names no states"),
        ("state,cost\ngood,0\n,7.5\nbad,90\n", NAMED, "Line 3 names no state"),
        (COSTS.assign(currency=["EUR", "USD", "EUR"]).to_csv(), NAMED, "'EUR' and 'USD'"),
    ],
    ids=range(7),
)
def test_refusals_name_the_cause(tmp_path, text, chain, message):
    with pytest.raises(vr.ModelError, match=message):
        read(tmp_path, text, chain)


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_a_skew_symmetric_reward(tmp_path, form):
    flow = np.array([[0, 1.5, -2], [-1.5, 0, 4], [2, -4, 0]])
    text = saved(lambda file: scipy.io.mmwrite(file, form(flow), symmetry="skew-symmetric"))
    reward = vr.load_reward(written(tmp_path, "flow.mtx", text), NUMBERED)
    assert reward.F.toarray().tolist() == flow.tolist()
