import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvr as vr
from jaxvr._readers.recorded import Request, load_series
from tests.readers.tools import saved, written

pytestmark = pytest.mark.filterwarnings("ignore:.*(Skipped|read as|are taken):UserWarning")

P = np.array([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.75, 0.25]])
NAMES = ("sun", "météo", "=1+1")
NAMED = ",sun,météo,=1+1\nsun,0.5,0.5,0\nmétéo,0.25,0.5,0.25\n=1+1,0,0.75,0.25\n"
PLAIN = "0.5,0.5,0\n0.25,0.5,0.25\n0,0.75,0.25\n"
EDGES = "0,0,.5\n0,1,.5\n1,0,.25\n1,1,.5\n1,2,.25\n2,1,.75\n2,2,.25\n"
FRAME = pd.DataFrame(P)
CHAIN = vr.MarkovChain(P, names=NAMES)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{number}")
        for row in rows:
            sheet.append(row)
    return saved(book.save)


CHAINS = {
    "plain.csv": PLAIN,
    "named.csv": NAMED,
    "bom.csv": NAMED.encode("utf-8-sig"),
    "utf16.tsv": NAMED.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16_unmarked.csv": NAMED.encode("utf-16-be"),
    "german.csv": NAMED.replace(",", ";").replace(".", ","),
    "quoted_commas.csv": '"0,5","0,5",0\n"0,25","0,5","0,25"\n0,"0,75","0,25"\n',
    "fractions.csv": "1/2,1/2,\n1/4,1/2,1/4\n,3/4,1/4\n",
    "percent.csv": "50%,50 %,0%\n25%,50%,25%\n0%,75%,25%\n",
    "titled.csv": "Weather model,,,\n\n" + NAMED + "\nSource: our own records,,,\n",
    "title_only.csv": "Weather model\n" + PLAIN,
    "totals.csv": ",a,b,c,Total\na,0.5,0.5,0,1\nb,0.25,0.5,0.25,1\nc,0,0.75,0.25,1\n",
    "reordered.csv": "from/to,c,a,b\na,0,0.5,0.5\nb,0.25,0.25,0.5\nc,0.25,0,0.75\n",
    "names_last.csv": "c,b,a,\n0,.5,.5,a\n.25,.5,.25,b\n.25,.75,0,c\n",
    "remarks.csv": ",a,b,c,Remarks\na,.5,.5,0,checked\nb,.25,.5,.25,\nc,0,.75,.25,a guess\n",
    "fenced.csv": f"```csv\n{NAMED}```\n",
    "edges_total.csv": "from,to,p\n" + EDGES + "Total,,3\n",
    "pandas.csv": FRAME.to_csv(),
    "pandas_no_index.csv": FRAME.to_csv(index=False),
    "pandas_no_header.csv": FRAME.to_csv(header=False),
    "r.csv": '"","V1","V2","V3"\n"1",0.5,0.5,0\n"2",0.25,0.5,0.25\n"3",0,0.75,0.25\n',
    "r_table.txt": '"V1" "V2" "V3"\n"1" 0.5 0.5 0\n"2" 0.25 0.5 0.25\n"3" 0 0.75 0.25\n',
    "savetxt.txt": saved(lambda file: np.savetxt(file, P, header="a comment")),
    "edges.csv": EDGES,
    "edges_header.csv.gz": gzip.compress(("from,to,probability\n" + EDGES).encode()),
    "edges_pandas.csv": pd.read_csv(io.StringIO("i,j,p\n" + EDGES))[["p", "j", "i"]].to_csv(),
    "edges_named.csv": "a,a,.5\na,b,.5\nb,a,.25\nb,b,.5\nb,c,.25\nc,b,.75\nc,c,.25\n",
    "book.xlsx": workbook(
        [["Notes only"]],
        [
            ["A title"],
            [],
            [None, None, "a", "b", "c"],
            *([None, n, *row] for n, row in zip("abc", P.tolist(), strict=True)),
        ],
    ),
    "sparse.mtx": saved(lambda file: scipy.io.mmwrite(file, sp.coo_array(P))),
    "dense.mtx": saved(lambda file: scipy.io.mmwrite(file, P)),
    "array.npy": saved(lambda file: np.save(file, P)),
    "sparse.npz": saved(lambda file: sp.save_npz(file, sp.csr_array(P))),
    "prism.tra": "3 7\n" + EDGES.replace(",", " ").replace(".75", "3/4 go"),
    "rows.tra": "# Transitions (DTMC)\n3 7\n0 .5:0 .5:1\n1 .25:0 .5:1 .25:2\n2 .75:1 .25:2\n",
    "storm.tra": "dtmc\r\n" + EDGES.replace(",", "\t"),
}
REWARDS = {
    "column.csv": "1.5\n0\n-2\n",
    "commas.csv": "cost\n1,5\n0\n-2\n",
    "row.csv": "1.5,0,-2\n",
    "named_row.csv": "=1+1,sun,météo\n-2,1.5,0\n",
    "named.csv": "state;cost\n=1+1;-2\nsun;1,5\nmétéo;\n",
    "money.csv": "state,cost\nsun,$1.50\nmétéo,0 €\n=1+1,-£2\nTotal,-0.5\n",
    "remarks.csv": "cost,state,remarks\n-2,=1+1,a guess\n1.5,sun,\n0,météo,free\n",
    "pandas.csv": pd.Series([1.5, 0, -2]).to_csv(),
    "r.csv": '"","x"\n"1",1.5\n"2",0\n"3",-2\n',
    "book.xlsx": workbook([["state", "cost"], ["sun", 1.5], ["météo", 0], [" =1+1", -2]]),
    "array.npy": saved(lambda file: np.save(file, [1.5, 0, -2])),
    "prism.srew": "3 2\n0 1.5\n2 -2\n",
    "storm.state.rew": "0 1.5\n2 -2\n",
}


@pytest.mark.parametrize("name", CHAINS)
def test_every_way_of_saving_a_chain_gives_the_same_one(tmp_path, name):
    chain = vr.load(written(tmp_path, name, CHAINS[name]))
    assert isinstance(chain, vr.MarkovChain)
    np.testing.assert_allclose(chain.matrix().toarray(), P)


@pytest.mark.parametrize("name", REWARDS)
def test_every_way_of_saving_a_reward_gives_the_same_one(tmp_path, name):
    assert vr.load_reward(written(tmp_path, name, REWARDS[name]), CHAIN).tolist() == [1.5, 0, -2]


@pytest.mark.parametrize("text", ["from,to,cost\nsun,météo,4\n", "0,4,0\n0,0,0\n0,0,0\n"])
def test_transition_rewards_from_tables(tmp_path, text):
    assert vr.load_reward(written(tmp_path, "f.csv", text), CHAIN).F.toarray().tolist() == [
        [0, 4, 0],
        [0] * 3,
        [0] * 3,
    ]


def test_a_code_page_and_rounding_are_read_with_a_notice(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert vr.load(written(tmp_path, "a.csv", NAMED.encode("cp1252"))).names == NAMES
    with pytest.warns(UserWarning, match="rounded"):
        np.testing.assert_allclose(
            vr.load(written(tmp_path, "b.csv", ".33,.33,.33\n" * 3)).probability, 1 / 3
        )


def test_one_byte_from_a_code_page_spoils_no_other_name(tmp_path):
    mixed = NAMED.encode().replace("é".encode(), b"\xe9", 1)
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert vr.load(written(tmp_path, "a.csv", mixed)).names == NAMES


@pytest.mark.parametrize("header", ["", "from,to,rate\n", "von,nach,Rate\n"])
@pytest.mark.parametrize("states", ["abc", "012"])
@pytest.mark.parametrize("damaged", range(5))
def test_an_edge_with_a_bad_value_is_never_taken_for_a_header(tmp_path, header, states, damaged):
    pairs = [(0, 1), (1, 0), (1, 2), (2, 0), (2, 1)]
    lines = [
        f"{states[i]},{states[j]},{'unknown' if at == damaged else 2}\n"
        for at, (i, j) in enumerate(pairs)
    ]
    with pytest.raises(vr.ModelError, match=f"Line {damaged + 1 + bool(header)}"):
        vr.load(written(tmp_path, "q.csv", header + "".join(lines)), kind="ctmc")


def test_a_state_spelt_in_two_ways_gets_a_notice(tmp_path):
    file = written(tmp_path, "q.csv", "from,to,rate\nup,down,1\nDown,up,2\n")
    with pytest.warns(UserWarning, match="'Down' and 'down'"):
        vr.load(file, kind="ctmc")


def test_rates(tmp_path):
    for text, kind in (
        ("-2,2\n1,-1\n", None),
        (",2\n1,\n", "ctmc"),
        (pd.DataFrame([[0, 2], [1, 0]]).to_csv(), "ctmc"),
    ):
        np.testing.assert_allclose(
            vr.stationary(vr.load(written(tmp_path, "q.csv", text), kind=kind)), [1 / 3, 2 / 3]
        )


def test_one_sheet_of_several(tmp_path):
    book = written(tmp_path, "two.xlsx", workbook(P.tolist(), [[0, 1], [1, 0]]))
    with pytest.raises(vr.ModelError, match="ambiguous"):
        vr.load(book)
    assert vr.load(f"{book}#S1").n == 2


def huge_npy(file):
    np.lib.format.write_array_header_1_0(
        file, {"shape": (10**6, 10**6), "fortran_order": False, "descr": "<f8"}
    )


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.csv", "0,2\n1,0\n", "--kind ctmc"),
        ("a.csv", "50,50\n30,70\n", "sums to 100"),
        ("a.csv", "0.5;0,5\n0.5;0.5\n", "decimal point"),
        ("a.csv", '0,"1,250"\n1,0\n', "thousands"),
        ("a.csv", NAMED.replace("0.75", "O.75"), "Line 4, column 3"),
        ("a.csv", NAMED.replace("0.75", "0.6"), "'=1\\+1'"),
        ("a.csv", ",a,b\na,1,0\nc,0,1\n", "different states"),
        ("a.csv", "", "empty"),
        ("a.csv", "from,to,rate\n", "no rows below"),
        ("a.csv", "about 1,0,0,0\n" + "1,0,0,0\n" * 3, "Line 1, column 1 holds 'about 1'"),
        ("a.json", FRAME.to_json(), "JSON files are not supported"),
        ("a.xlsx", workbook([["=1/2", 0.5], [1, 0]]), "formula"),
        ("a.tra", "3 7\n0 1 1\n", "cut short"),
        ("a.tra", "99999999999 1\n0 0 1\n", "limit"),
        ("a.tra", "100000000 1\n0 0 1\n", "far more"),
        ("a.tra", "dtmc\n1 2 1\n2 1 1\n", "1-based"),
        (
            "a.mtx",
            "%%MatrixMarket matrix coordinate real general\n99999999 99999999 1\n1 1 1\n",
            "far more",
        ),
        ("a.npy", saved(huge_npy), "claims"),
        ("a.npy", saved(lambda file: np.save(file, np.array([{}]))), "NumPy array"),
        ("a.npz", saved(lambda file: sp.save_npz(file, sp.coo_array((10**8, 10**8)))), "far more"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_ambiguous_and_bad_files_name_the_cause(tmp_path, name, contents, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.load(written(tmp_path, name, contents))


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n4\n",
        "wait\n1,5\n2\n4\n",
        "time;wait\n0,1;1,5\n0,7;2\n0,9;4\n",
        pd.Series([1.5, 2, 4]).to_csv(),
    ],
)
def test_recorded_series(tmp_path, text):
    found = load_series(written(tmp_path, "t.csv", text), Request())
    assert [runs[0].values.tolist() for runs in found.values()] == [[1.5, 2, 4]]


@settings(max_examples=1500)
@given(
    st.sampled_from([*CHAINS.items(), *REWARDS.items()]),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 12),
            st.one_of(
                st.binary(max_size=3),
                st.sampled_from(
                    [
                        b"\n",
                        b",",
                        b"-",
                        b'"',
                        b"1e999",
                        b"99999999999999999999",
                        b"nan",
                        b"/0",
                        b":",
                        b" ",
                    ]
                ),
            ),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_no_damage_ends_in_a_traceback(tmp_path, sample, damages):
    name, data = sample[0], sample[1].encode() if isinstance(sample[1], str) else sample[1]
    for place, lost, put in damages:
        at = int(place * len(data))
        data = data[:at] + put + data[at + lost :]
    file = written(tmp_path, name, data)
    for read in (
        vr.load,
        lambda path: vr.load_reward(path, CHAIN),
        lambda path: load_series(path, Request()),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                assert read(file) is not None
            except vr.ModelError as error:
                assert name in str(error)
