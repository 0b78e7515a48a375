import json
import runpy

import numpy as np
import pytest

import jaxvr as vr
from tests.helpers import ROOT

TABLES = runpy.run_path(str(ROOT / "scripts" / "reproduce.py"))


def ours(name):
    return [value for _, _, value in TABLES[name]()]


def test_heidelberger():
    first = [
        0.11678382,
        0.02919258,
        0.00729529,
        0.23408539,
        0.11204849,
        0.05236578,
        0.60500163,
        0.26586778,
        0.11476722,
    ]
    second = [
        0.00994269,
        0.00152605,
        0.00018058,
        0.07193677,
        0.04010582,
        0.02058275,
        0.59391442,
        0.38785669,
        0.18301829,
    ]
    assert ours("heidelberger_1")[:9] == pytest.approx(first, abs=1e-8)
    assert ours("heidelberger_2")[:9] == pytest.approx(second, abs=1e-8)


@pytest.mark.parametrize("name", ["iglehart_lewis_2", "iglehart_lewis_3"])
def test_iglehart_and_lewis_to_their_printed_digits(name):
    assert max(abs(float(printed) - value) for _, printed, value in TABLES[name]()) < 0.0053


@pytest.mark.parametrize(
    ("name", "table", "skip"),
    [
        ("heidelberger_1", "heidelberger_table1", 0),
        ("heidelberger_2", "heidelberger_table2", 0),
        ("iglehart_lewis_2", "iglehart_lewis_table2", 6),
        ("iglehart_lewis_3", "iglehart_lewis_table3", 6),
    ],
)
def test_every_cell_against_independent_values(outside, name, table, skip):
    cells = json.loads((outside / "papers" / "published.json").read_text())[table]["cells"][skip:]
    assert ours(name) == pytest.approx([cell["exact"] for cell in cells], abs=1e-6)


def test_andradottir_heyman_and_ott():
    c, d, start = 0.7, 0.1, np.array([0.3, 0.0])
    for k in range(4):
        b = 1 - (c + d) * (1 + start[0] - start[1])
        found = vr.exact(*vr.zoo.two_state(c, d), method=vr.Smoothing(k, start))
        assert 1 / found.variance_reduction == pytest.approx(
            b**2 * (1 - c - d) ** (2 * k), rel=1e-9
        )
    probability, *variances = ours("andradottir_3")
    assert probability == pytest.approx(2.9629540e-5, rel=1e-7)
    assert variances == pytest.approx(
        [11.57e-11, 1.685e-11, 1.629e-11, 1.378e-11, 1.251e-11], rel=1e-3
    )


def test_the_start_is_the_default_return_state_where_it_is_frequent():
    found = vr.exact(*vr.zoo.mm1(0.5), method=vr.MatrixIteration(1))
    assert 1 / found.variance_reduction == pytest.approx(0.07193677)


def test_bayes():
    assert ours("bayes_printed")[-3:] == pytest.approx([0.16278, 0.019287, 0.019972], rel=1e-4)
    assert ours("bayes_corrected")[1::2] == pytest.approx([1, 7.5912142, 7.5704776, 16.3140587])
