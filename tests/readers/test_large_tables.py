"""The compiled parser reads a large file exactly as a small one is read."""

import sys

import numpy as np
import pandas as pd
import pytest

import jaxvr as vr
from jaxvr._readers import compiled, delimited, dialect, grid
from jaxvr._readers.recorded import Request, load_series
from tests.readers.tools import use_compiled_parser, written

ROWS = 40_000


def test_a_long_trace_is_exact_and_only_its_ends_are_split_in_python(tmp_path, monkeypatch):
    split, lines = dialect.split, []

    def counting(text, *more):
        lines.extend(text)
        return split(text, *more)

    monkeypatch.setattr(dialect, "split", counting)
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(0, 9, (ROWS, 2)), columns=["a", "b"])
    found = load_series(written(tmp_path, "a.csv", frame.to_csv(index=False)), Request())
    assert all(np.array_equal(found[name][0].values, frame[name]) for name in frame)
    assert 0 < len(lines) < ROWS / 20


@pytest.mark.parametrize("keeps_texts", [True, False])
@pytest.mark.parametrize(
    "odd_line",
    [
        "",
        ",,",
        "# a comment",
        "---|---|---",
        "short",
        "a,1,2,3",
        '"two\nlines",1,2',
        ' "a, b" , 1/2 ,50%',
        "é,NA,-Inf",
        'a 5" pipe,TRUE,"1,234.5"',
    ],
)
def test_an_odd_line_means_the_same_to_both_parsers(monkeypatch, odd_line, keeps_texts):
    rows = [f"s{i % 7},{i},{i / 8}" for i in range(600)]
    data = "\n".join(["name,n,x", *rows[:300], odd_line, *rows[300:]]).encode()
    small = delimited.from_text(data)
    use_compiled_parser(monkeypatch)
    if not keeps_texts:
        monkeypatch.setattr(compiled, "KEPT_BYTES", 0)
    large = delimited.from_text(data)
    for part in ("lines", "kinds", "numbers", "comments"):
        np.testing.assert_equal(getattr(large.sheet, part), getattr(small.sheet, part))
    assert large.below(1).column(0) == small.below(1).column(0)
    assert large.row(301) == small.row(301)


def test_a_bad_cell_far_down_is_named(tmp_path, monkeypatch):
    use_compiled_parser(monkeypatch)
    lines = [f"{i},{(i + 1) % 900},{'1O' if i == 700 else 1}\n" for i in range(900)]
    with pytest.raises(vr.ModelError, match="Line 702, column 3 holds '1O'"):
        vr.load(written(tmp_path, "a.csv", "from,to,p\n" + "".join(lines)))


def with_cells_far_apart(delimiter, first, middle, late):
    filler = ["1", "3"] * 150
    cells = [first, *filler, middle, *filler, late, *filler]
    return f"a{delimiter}b\n" + "".join(f"{cell}{delimiter}2\n" for cell in cells)


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (";", ["7", "7", "0,5"], [7, 7, 0.5]),
        (";", ["7", "1.400", "0,5"], [7, 1400, 0.5]),
        (";", ["1.400", "7", "0.5"], [1.4, 7, 0.5]),
        ("\t", ["7", "1,400", "2.25"], [7, 1400, 2.25]),
        ("\t", ["1,400", "7", "0,5"], [1.4, 7, 0.5]),
    ],
)
def test_a_decimal_mark_that_first_shows_far_down(tmp_path, monkeypatch, delimiter, cells, values):
    use_compiled_parser(monkeypatch)
    file = written(tmp_path, "a.csv", with_cells_far_apart(delimiter, *cells))
    assert load_series(file, Request(["a"]))["a"][0].values[::301][:3].tolist() == values


@pytest.mark.parametrize(("delimiter", "cell"), [(";", "1.400"), ("\t", "1,400")])
def test_a_mark_far_down_that_nothing_settles_is_refused(tmp_path, monkeypatch, delimiter, cell):
    use_compiled_parser(monkeypatch)
    file = written(tmp_path, "a.csv", with_cells_far_apart(delimiter, "7", cell, "7"))
    with pytest.raises(vr.ModelError, match=f"line 303, '{cell}' could hold a decimal mark"):
        load_series(file, Request())


def test_progress_shows_on_a_terminal(monkeypatch, capsys):
    use_compiled_parser(monkeypatch)
    data = b"1.5,2\n" * 5000
    delimited.from_text(data)
    assert not capsys.readouterr().err
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    delimited.from_text(data)
    assert "Reading" in capsys.readouterr().err


def test_too_many_cells_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.delattr(compiled, "sheet_of")
    with pytest.raises(vr.ModelError, match="limit of 134,217,728 cells"):
        vr.load(written(tmp_path, "a.csv", (b"," * 1023 + b"\n") * (grid.MOST_CELLS // 1024 + 1)))


def test_a_lack_of_memory_names_the_file(tmp_path, monkeypatch):
    def exhausted(data):
        raise MemoryError

    monkeypatch.setattr(delimited, "from_text", exhausted)
    with pytest.raises(vr.ModelError, match="a.csv: There is not enough memory"):
        vr.load(written(tmp_path, "a.csv", "1"))
