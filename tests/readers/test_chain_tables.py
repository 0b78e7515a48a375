"""Each row and column of a chain's file is accounted for, or the file is refused."""

import bz2
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import jaxvr as vr
from tests.readers.tools import WRITERS, heard, rates, saved, written

STATES = ["good", "worn", "bad"]
COUNTS = pd.DataFrame([[16, 3, 1], [1, 6, 3], [35, 0, 15]], STATES, STATES)
P = COUNTS.div(COUNTS.sum(axis=1), axis=0)
Q = pd.DataFrame([[0, 2, 0], [0.5, 0, 1.5], [4, 0, 0]], STATES, STATES)
EDGES = pd.DataFrame(
    [["good", "worn", 2], ["worn", "good", 0.5], ["worn", "bad", 1.5], ["bad", "good", 4]],
    columns=["from", "to", "rate"],
)
PAIRS = COUNTS.stack().rename_axis(["before", "after"]).index.repeat(COUNTS.stack()).to_frame(False)


def read(folder, contents, name="chain.csv", states=STATES, **options):
    """The probabilities or rates in the order of `states`, and the notice."""
    chain, notice = heard(vr.load, written(folder, name, contents), **options)
    assert sorted(chain.names or states) == sorted(states)
    order = [(chain.names or states).index(state) for state in states]
    return rates(chain)[np.ix_(order, order)], notice


@pytest.mark.parametrize("header", ["", "from,to,rate\n", "a,b,c\n"])
@pytest.mark.parametrize("place", range(5))
def test_a_blank_rate_is_zero_and_no_edge_is_dropped(tmp_path, header, place):
    lines = EDGES.to_csv(index=False, header=False).splitlines(keepends=True)
    lines.insert(place, "good,bad,\n")
    found, notice = read(tmp_path, header + "".join(lines), kind="ctmc")
    np.testing.assert_allclose(found, Q)
    assert f"blank on line {place + 1 + bool(header)} is read as 0" in notice


@pytest.mark.parametrize("named", [True, False])
def test_blanks_in_a_matrix_are_zero_with_a_notice(tmp_path, named):
    text = Q.where(Q > 0).to_csv(index=named, header=named)
    found, notice = read(tmp_path, text, kind="ctmc")
    np.testing.assert_allclose(found, Q)
    assert f"blank on line {1 + named} and 4 more are read as 0" in notice


@pytest.mark.parametrize(
    "names",
    [("from_grade", "to_grade"), ("stateFrom", "stateTo"), ("Origin", "Dest"), ("old", "new")],
)
def test_the_header_says_which_way_the_edges_run(tmp_path, names):
    backwards = EDGES.set_axis([*names, "rate"], axis=1).iloc[:, [1, 0, 2]]
    found, notice = read(tmp_path, backwards.to_csv(index=False), kind="ctmc")
    np.testing.assert_allclose(found, Q)
    assert not notice


@pytest.mark.parametrize(
    ("above", "corner"),
    [("", "to_state"), ("", "Destination"), ("", "next state / from state"), (",From,,\n", "")],
)
def test_a_caption_that_may_turn_the_matrix_needs_sums_to_settle_it(tmp_path, above, corner):
    with pytest.raises(vr.ModelError, match="ambiguous.*write 'from'"):
        read(tmp_path, above + Q.T.rename_axis(corner).to_csv(), kind="ctmc")
    found, notice = read(tmp_path, above + P.rename_axis(corner).to_csv())
    np.testing.assert_allclose(found, P)
    assert "Despite" in notice
    settled = above + Q.rename_axis("from").to_csv()
    np.testing.assert_allclose(read(tmp_path, settled, kind="ctmc")[0], Q)


def test_a_unit_does_not_hide_the_column_of_rates(tmp_path):
    edges = EDGES.assign(MTBF=1 / EDGES.rate).rename(columns={"rate": "Rate (per hour)"})
    np.testing.assert_allclose(read(tmp_path, edges.to_csv(index=False), kind="ctmc")[0], Q)


def test_a_direction_that_is_assumed_is_said(tmp_path):
    text = EDGES.set_axis(["monday", "tuesday", "rate"], axis=1).to_csv(index=False)
    assert "from 'monday' to 'tuesday'" in read(tmp_path, text, kind="ctmc")[1]


@pytest.mark.parametrize("header", ["", "# from,to,rate\n"])
def test_states_called_start_and_end_are_no_header(tmp_path, header):
    text = header + "start,end,2\nend,mid,1\nend,start,3\nmid,start,4\nmid,end,5\n"
    found = read(tmp_path, text, states=["start", "mid", "end"], kind="ctmc")[0]
    np.testing.assert_allclose(found, [[0, 0, 2], [4, 0, 5], [3, 1, 0]])


def test_row_names_from_r_do_not_shift_numbered_edges(tmp_path):
    numbered = EDGES.replace({"good": 1, "worn": 2, "bad": 3}).set_axis([1, 2, 3, 4])
    text = WRITERS["write.table"](numbered, True)
    np.testing.assert_allclose(read(tmp_path, text, states=list("123"), kind="ctmc")[0], Q)


def test_a_state_with_no_way_out_gets_a_notice(tmp_path):
    text = EDGES[:3].to_csv(index=False)
    assert "No line leads out of 'bad'" in read(tmp_path, text, kind="ctmc")[1]
    assert not read(tmp_path, text, kind="ctmc", absorbing="bad")[1]


LAYOUTS = {
    "stacked": P.stack().to_csv(),
    "melted": P.reset_index().melt(id_vars="index").to_csv(),
    "printed": P.rename_axis(index="from", columns="to").to_string(),
    "prefixes": P.add_prefix("To ").add_prefix("From ", axis=0).to_csv(),
    "markdown": WRITERS["markdown"](P, True),
    "sums under any name": P.assign(Check=1).to_csv(),
    "To in the corner": P.rename_axis("To").to_csv(),
    "crosstab": pd.crosstab(PAIRS.before, PAIRS.after, margins=True, normalize="index").to_csv(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_probabilities(tmp_path, layout):
    np.testing.assert_allclose(read(tmp_path, LAYOUTS[layout])[0], P)


COUNTED = {
    "matrix": WRITERS["write.csv"](COUNTS, True),
    "crosstab": pd.crosstab(PAIRS.before, PAIRS.after, margins=True).to_csv(),
    "value_counts": PAIRS.value_counts().to_csv(),
    "a line for each": PAIRS.assign(n=1).to_csv(),
}


@pytest.mark.parametrize("layout", COUNTED)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_counts_are_divided_by_their_sums_when_asked(tmp_path, layout):
    np.testing.assert_allclose(read(tmp_path, COUNTED[layout], kind="counts")[0], P)
    with pytest.raises(vr.ModelError, match="--kind counts"):
        read(tmp_path, COUNTED[layout])


RATINGS = "One year (%)\nFrom/to,Hi,Lo,D,NR\nHi,72,6,2,20\nLo,9,63,18,10\n"


def test_a_rating_matrix_needs_its_columns_without_rows_settled(tmp_path):
    with pytest.raises(vr.ModelError, match="'D' and 'NR' have a column but no row.*--absorbing"):
        read(tmp_path, RATINGS, kind="dtmc")
    with pytest.raises(vr.ModelError, match="'NR' has a column but no row.*--spread"):
        read(tmp_path, RATINGS, kind="dtmc", absorbing="D")
    settled = {"kind": "dtmc", "absorbing": "D", "spread": ["NR"]}
    found = read(tmp_path, RATINGS, states=["Hi", "Lo", "D"], **settled)[0]
    np.testing.assert_allclose(found, [[0.9, 0.075, 0.025], [0.1, 0.7, 0.2], [0, 0, 1]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (",a,b\n,1/h,1/h\na,0,1\nb,1,0\n", {}, "Line 2 holds units"),
        (",a,b\n,-,-\na,0,1\nb,1,0\n", {}, "Line 2 holds units"),
        (Q.T.rename_axis("to\\from").to_csv(), {"kind": "ctmc"}, "ambiguous.*write 'from'"),
        (EDGES.rename(columns={"rate": "mean_time"}).to_csv(), {"kind": "ctmc"}, "times, not"),
        (EDGES.assign(q=1).to_csv(), {"kind": "ctmc"}, "any of 'rate' and 'q'"),
        (",a,b\na,1,2\nb,0,0\n", {"kind": "counts"}, "'b'.* counts no transitions"),
        (",a,b\na,-1,1\nb,2,-2\n", {"kind": "counts"}, "negative"),
        (P.to_csv(), {"absorbing": "bad"}, "transitions out of it"),
        (P.to_csv(), {"spread": "wrn"}, "Did you mean 'worn'"),
        (P.to_csv(), {"absorbing": "bad", "spread": "bad"}, "both"),
        (",a,b\na,90.5,9.5\nb,20.5,70\n", {"kind": "dtmc"}, r"'b'\) sums to 90.5, but others"),
        ("about .5,.5,0\n.25,.5,.25\n0,.5,.5\n", {}, "Line 1, column 1 holds 'about .5'"),
        (P.set_axis(["good", "", "bad"]).to_csv(), {}, "state 2 of 3 is missing"),
        (EDGES.assign(unit=["1/h", "1/day"] * 2).to_csv(), {"kind": "ctmc"}, "'1/h' and '1/day'"),
        ("from,to,p\n" + "a,b,1\nb,a,0.5\nb,b,0.5\n" * 2, {}, r"Repeated transitions \(3\).*to 2"),
    ],
    ids=range(15),
)
def test_refusals_name_the_cause(tmp_path, text, options, message):
    with pytest.raises(vr.ModelError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(tmp_path, level):
    packed = bz2.compress(P.to_csv().encode(), level)
    np.testing.assert_allclose(read(tmp_path, packed, "chain.csv.bz2")[0], P)


def test_a_zip_archive_of_one_table(tmp_path):
    packed = saved(lambda file: P.to_csv(file, compression="zip"))
    np.testing.assert_allclose(read(tmp_path, packed, "chain.csv.zip")[0], P)
    with zipfile.ZipFile(two := io.BytesIO(packed), "a") as archive:
        archive.writestr("another.csv", "1")
    with pytest.raises(vr.ModelError, match="holds 2 files"):
        read(tmp_path, two.getvalue(), "chain.zip")


def matlab(**variables):
    return saved(lambda file: scipy.io.savemat(file, variables, do_compression=True))


def test_matlab_variables(tmp_path):
    file = written(tmp_path, "m.mat", matlab(P=sp.csc_array(P.values), cost=[1, 2, 4], n=3))
    chain, notice = heard(vr.load, file)
    np.testing.assert_allclose(rates(chain), P)
    assert "Skipped 'cost'" in notice
    assert vr.load_reward(f"{file}#cost", chain).tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (matlab(P=P.values, R=P.values[::-1]), "ambiguous.*m.mat#P"),
        (matlab(P=P.values)[:-20], "not a sound MATLAB file"),
        (b"MATLAB 7.3 MAT-file".ljust(512), "-v7"),
    ],
    ids=["two chains", "cut short", "version 7.3"],
)
def test_matlab_refusals(tmp_path, contents, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.load(written(tmp_path, "m.mat", contents))


@pytest.mark.parametrize("header", ["state,lag_state", "state,prior_state", "lead_state,state"])
def test_a_lagged_column_is_the_source(tmp_path, header):
    (tmp_path / "moves.csv").write_text(f"{header},count\na,a,9\nb,a,1\na,b,5\nb,b,5\n")
    chain = vr.load(tmp_path / "moves.csv", kind="counts")
    assert vr.stationary(chain)[chain.names.index("a")] == pytest.approx(5 / 6)
