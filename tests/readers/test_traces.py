"""Recorded output: each column is a quantity, or is skipped with its reason."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jaxvr as vr
from jaxvr._readers.recorded import Request, load_series
from tests.readers.tools import WRITERS, heard, saved, written

RANDOM = np.random.default_rng(0)
N = 200
WAIT, QUEUE, TIME = RANDOM.exponential(2, N), RANDOM.poisson(5, N), RANDOM.random(N).cumsum()
TRACE = pd.DataFrame({"wait": WAIT, "queue": QUEUE})
QUANTITIES = {"wait": [WAIT.tolist()], "queue": [QUEUE.tolist()]}
DATES = pd.Series(pd.Timestamp("2024-03-01") + pd.to_timedelta((TIME * 1e4).round(), "s"))


def correlated_runs(count, length):
    noise = np.random.default_rng(1).normal(size=(count, length))
    return scipy.signal.lfilter([1], [1, -0.8], noise)


def read(folder, contents, name="trace.csv", **request):
    """Each quantity's runs as lists, and the notice."""
    found, notice = heard(load_series, written(folder, name, contents), Request(**request))
    return {name: [run.values.tolist() for run in runs] for name, runs in found.items()}, notice


def npy(array):
    return saved(lambda file: np.save(file, array))


@pytest.mark.parametrize(
    ("name", "column", "reason"),
    [
        ("arrival_time", TIME, "(clock)"),
        ("sim_time", TIME, "(clock)"),
        ("Time (s)", TIME, "(clock)"),
        ("service_start_date", TIME + RANDOM.random(N), "(clock)"),
        ("x", TIME, "(only rising"),
        ("time", RANDOM.random(N), "(named like a clock"),
        ("draw", np.arange(N), "(index)"),
        ("id_number", np.arange(N) ^ 1, "(index)"),
        ("node", 1, "(constant)"),
        ("capacity", np.inf, "(constant)"),
        ("lp__", RANDOM.normal(size=N), "(the sampler's own)"),
        ("record_type", "service", "(text)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_column_that_is_no_quantity_is_skipped_with_its_reason(tmp_path, name, column, reason):
    found, notice = read(tmp_path, TRACE.assign(**{name: column}).to_csv(index=False))
    assert found == QUANTITIES
    assert f"{name!r} {reason}" in notice


@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
def test_the_index_of_joined_frames_is_no_quantity(tmp_path, writer):
    joined = TRACE.round(3).set_axis(np.arange(N) % 50)
    found, notice = read(tmp_path, WRITERS[writer](joined, True))
    assert found == {name: [joined[name].tolist()] for name in joined}
    assert "'column 1' (index)" in notice


def test_a_long_table_is_not_averaged_across_its_quantities_unasked(tmp_path):
    text = TRACE.melt().to_csv(index=False)
    with pytest.raises(vr.ModelError, match="several quantities: 'wait' and 'queue'"):
        read(tmp_path, text)
    assert read(tmp_path, text, columns=["value"])[0] == {"value": [[*WAIT, *QUEUE]]}


def test_rows_with_different_labels_are_pooled_with_a_notice(tmp_path):
    found, notice = read(tmp_path, TRACE.assign(resource=["desk", "till"] * (N // 2)).to_csv())
    assert found == QUANTITIES
    assert "different 'resource' ('desk' and 'till') are averaged together" in notice


def test_a_wait_written_as_text_is_not_offered_as_a_clock(tmp_path):
    notice = read(tmp_path, TRACE.assign(wait=pd.to_timedelta(WAIT, "s")).to_csv())[1]
    assert "'wait' (text)" in notice and "--time" not in notice


def test_a_repeated_column_name_is_named(tmp_path):
    with pytest.raises(vr.ModelError, match="2 columns are called 'wait'"):
        read(tmp_path, TRACE.set_axis(["wait", "wait"], axis=1).to_csv())


def test_a_column_that_is_asked_for_is_never_skipped(tmp_path):
    text = TRACE.rename(columns={"wait": "time"}).to_csv()
    assert read(tmp_path, text, columns=["time"])[0] == {"time": [WAIT.tolist()]}


@pytest.mark.parametrize("writer", ["write.table", "write.csv", "to_csv"])
def test_the_row_names_of_a_subset_are_an_index(tmp_path, writer):
    subset = TRACE.round(3)[TRACE.queue > 3][50:]
    found = read(tmp_path, WRITERS[writer](subset, True))[0]
    assert found == {name: [column.tolist()] for name, column in subset.items()}


@pytest.mark.parametrize("delimiter", [",", " "])
def test_the_header_of_savetxt_names_the_columns(tmp_path, delimiter):
    header = delimiter.join(TRACE.columns)
    text = saved(lambda file: np.savetxt(file, TRACE, delimiter=delimiter, header=header))
    assert read(tmp_path, text) == (QUANTITIES, "")


@pytest.mark.parametrize("writer", ["write.csv", "to_csv", "to_excel"])
def test_true_and_false_are_one_and_zero(tmp_path, writer):
    text = WRITERS[writer](TRACE.assign(blocked=QUEUE > 6), False)
    assert read(tmp_path, text)[0]["blocked"] == [(QUEUE > 6).astype(float).tolist()]


def test_a_column_may_start_late_but_has_no_holes(tmp_path):
    found, notice = read(tmp_path, TRACE.assign(wait=TRACE.wait[70:]).to_csv(index=False))
    assert found == QUANTITIES | {"wait": [WAIT[70:].tolist()]}
    assert "'wait' has values only from line 72" in notice
    with pytest.raises(vr.ModelError, match="Line 72, column 1 is empty"):
        read(tmp_path, TRACE.assign(wait=TRACE.wait.drop(70)).to_csv(index=False))


def test_the_header_of_a_nameless_series_is_no_observation(tmp_path):
    found, notice = read(tmp_path, pd.Series(WAIT).to_csv(index=False))
    assert found == {"column 1": [WAIT.tolist()]} and "pandas' header" in notice
    found, notice = read(tmp_path, pd.Series(QUEUE).to_csv(index=False))
    assert found == {"column 1": [[0, *QUEUE]]} and "--warmup 1" in notice


@pytest.mark.parametrize(
    ("array", "runs"), [(np.c_[TIME, WAIT], False), (correlated_runs(4, N).T, True)]
)
def test_an_array_is_read_like_the_same_csv(tmp_path, array, runs):
    text = saved(lambda file: np.savetxt(file, array, delimiter=","))
    expected = {"series": array.T.tolist()} if runs else {"column 2": [WAIT.tolist()]}
    assert read(tmp_path, npy(array), "a.npy", runs=runs)[0] == expected
    assert read(tmp_path, text, runs=runs)[0] == expected


@pytest.mark.parametrize("shape", [(4, 300), (300, 40)])
def test_an_array_with_a_run_in_each_row(tmp_path, shape):
    runs = correlated_runs(*shape)
    found, notice = read(tmp_path, npy(runs), "a.npy")
    assert found == {"series": runs.tolist()} and f"read as {shape[0]} runs" in notice


def test_draws_of_many_parameters_are_not_runs(tmp_path):
    assert len(read(tmp_path, npy(correlated_runs(40, 300).T), "a.npy")[0]) == 40


def test_named_arrays_are_columns(tmp_path):
    archive = saved(lambda file: np.savez(file, t=TIME, wait=WAIT, queue=QUEUE))
    assert read(tmp_path, archive, "a.npz")[0] == QUANTITIES
    assert read(tmp_path, npy(TRACE.to_records()), "a.npy")[0] == QUANTITIES


def test_runs_in_rows_are_not_taken_for_runs_in_columns(tmp_path):
    runs = correlated_runs(4, 300)
    text = pd.DataFrame(runs).to_csv(index=False, header=False)
    with pytest.raises(vr.ModelError, match="transposed.*--runs-in-rows"):
        read(tmp_path, text, runs=True)
    assert read(tmp_path, text, runs_in_rows=True)[0] == {"series": runs.tolist()}


def test_stacked_runs_are_parted_by_their_column(tmp_path):
    text = TRACE.assign(chain=[1] * 80 + [2] * 120).to_csv(index=False)
    assert read(tmp_path, text, runs=True)[0]["wait"] == [WAIT[:80].tolist(), WAIT[80:].tolist()]
    assert "by 'chain', give --runs" in read(tmp_path, text)[1]


@pytest.mark.parametrize(
    ("name", "clock", "is_uneven"),
    [
        ("t", TIME, True),
        ("t", np.arange(N) / 10, False),
        ("step", (QUEUE + 1).cumsum(), True),
        ("when", DATES, True),
        ("when", DATES.dt.strftime("%d/%m/%Y %H:%M"), True),
        ("when", pd.date_range("2024-03-01", periods=N), False),
    ],
    ids=range(6),
)
def test_uneven_times_that_are_not_weighted_get_a_notice(tmp_path, name, clock, is_uneven):
    notice = read(tmp_path, TRACE.assign(**{name: clock}).to_csv(), columns=["queue"])[1]
    assert (f"give --time {name!r}" in notice) == is_uneven


def test_dates_are_times_only_with_the_year_first(tmp_path):
    def times(pattern):
        text = TRACE.assign(when=DATES.dt.strftime(pattern)).to_csv(index=False)
        return load_series(written(tmp_path, "a.csv", text), Request(time="when"))["queue"][0].times

    assert times("%Y/%m/%d %X").tolist() == (DATES - DATES[0]).dt.total_seconds().tolist()
    with pytest.raises(vr.ModelError, match="year first"):
        times("%d/%m/%Y %X")
