import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import jaxvr as vr
from jaxvr._readers.recorded import Request, load_series
from tests.readers.tools import heard, rates, saved, written

STATES = ["good", "worn", "bad"]
P = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.7, 0, 0.3]])
CHAIN = vr.MarkovChain(P, names=STATES)


def book(rows, merged=(), formulas=()):
    """As XlsxWriter saves it. A formula is its cell, its text and any stored value."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as workbook:
        sheet = workbook.add_worksheet()
        for at, row in enumerate(rows):
            sheet.write_row(at, 0, row)
        for cells, text in merged:
            sheet.merge_range(cells, text)
        for cell, text, *value in formulas:
            sheet.write_formula(cell, text, None, *value)
    return file.getvalue()


def edited(data, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as before, zipfile.ZipFile(file, "w") as after:
        assert any(old in before.read(name) for name in before.namelist())
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return file.getvalue()


def named_rows(matrix):
    return [[state, *row] for state, row in zip(STATES, matrix.tolist(), strict=True)]


@pytest.mark.parametrize(("side", "top", "matrix"), [("From", "To", P), ("To", "From", P.T)])
def test_merged_captions_say_which_way_the_matrix_runs(tmp_path, side, top, matrix):
    rows = [[], [None, None, *STATES], *([None, *row] for row in named_rows(matrix))]
    file = written(tmp_path, "a.xlsx", book(rows, [("C1:E1", top), ("A3:A5", side)]))
    chain = heard(vr.load, file)[0]
    assert list(chain.names) == STATES
    np.testing.assert_allclose(rates(chain), P)


def test_a_merged_state_belongs_to_each_of_its_rows(tmp_path):
    edges = pd.DataFrame(P, STATES, STATES).stack().rename_axis(["from", "to"]).rename("p")
    chain, notice = heard(vr.load, written(tmp_path, "a.xlsx", saved(edges.to_excel)))
    np.testing.assert_allclose(rates(chain), P)
    assert "merged" in notice


@pytest.mark.parametrize(("name", "stored"), [("Check", [1]), ("Sum", [])])
def test_a_column_of_row_sums_is_skipped(tmp_path, name, stored):
    sums = [(f"E{line}", f"=SUM(B{line}:D{line})", *stored) for line in (2, 3, 4)]
    contents = book([[None, *STATES, name], *named_rows(P)], formulas=sums)
    chain, notice = heard(vr.load, written(tmp_path, "a.xlsx", contents))
    np.testing.assert_allclose(rates(chain), P)
    assert f"the row sums in {name!r}" in notice


def costs(*stored):
    rows = [["state", "cost"], ["good", 1], ["worn", 2], ["bad"]]
    return book(rows, formulas=[("B4", "=B2*B3", *stored)])


def test_a_placeholder_is_not_a_formulas_value(tmp_path):
    file = written(tmp_path, "a.xlsx", costs())
    with pytest.raises(vr.ModelError, match="Cell B4 is a formula with no stored value"):
        vr.load_reward(file, CHAIN)
    with pytest.raises(vr.ModelError, match="Cell B4 is a formula with no stored value"):
        load_series(file, Request())


def test_a_formula_that_was_calculated_is_read(tmp_path):
    def read(contents):
        return heard(vr.load_reward, written(tmp_path, "a.xlsx", contents), CHAIN)[0].tolist()

    assert read(costs(2)) == [1, 2, 2]
    # Excel drops the request to recalculate when it saves, and marks a result that is text.
    by_excel = edited(costs(), b' fullCalcOnLoad="1"', b"")
    assert read(by_excel) == [1, 2, 0]
    empty_text = edited(by_excel, b"><f>B2*B3</f><v>0</v>", b' t="str"><f>""</f><v></v>')
    assert read(empty_text) == [1, 2, 0]
