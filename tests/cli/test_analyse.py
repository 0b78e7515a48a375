from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

from jaxvr._analysis.event_log import time_averages
from jaxvr._cli.analyse import recordings_in


def queue_log(seed, events=20_000):
    """M/M/1 at load 0.5: the mean is 1 over time, and 1.5 over events."""
    random, time, length, rows = np.random.default_rng(seed), 0.0, 0, []
    for _ in range(events):
        rows.append((time, length))
        rate = 3 if length else 1
        time += random.exponential(1 / rate)
        length += 1 if random.random() < 1 / rate else -1
    return pd.DataFrame(rows, columns=["clock", "length"])


def test_an_event_log_is_weighted_by_time_or_says_that_it_was_not(jaxvr):
    log = queue_log(0)
    log.to_csv("log.csv", index=False)
    plain = jaxvr("analyse log.csv --json")["length"]
    assert abs(plain["value"] - 1.5) < 4 * plain["stderr"]
    assert "not weighted by time" in jaxvr.notes and jaxvr.notes.count("\n") == 1

    weighted = jaxvr("analyse log.csv --time clock --warmup 0 --json")["length"]
    by_hand = np.average(log.length[:-1], weights=np.diff(log.clock))
    assert weighted["value"] == pytest.approx(by_hand) and not jaxvr.notes
    assert abs(weighted["value"] - 1) < 4 * weighted["stderr"] < 0.2


def test_time_averages_of_slices():
    assert time_averages([4, 0, 2, 99], [10, 11, 15, 16]).tolist() == [2, 0, 1]
    assert time_averages([4, 0, 2, 99], [10, 11, 15, 16], width=4).tolist() == [1]


def test_the_logs_of_several_runs_share_one_width_of_slice(tmp_path):
    rows = "run,time,x\n" + "1,0,4\n1,1,0\n1,2,9\n" + "2,0,1\n2,3,5\n2,6,9\n"
    (tmp_path / "logs.csv").write_text(rows)
    flags = Namespace(column=["x"], runs=True, runs_in_rows=False, time="time")
    flags.file = tmp_path / "logs.csv"
    assert [run.tolist() for run in recordings_in(flags)["x"].series()] == [[2], [1, 3, 5]]


def test_a_log_that_goes_back_in_time_is_refused(jaxvr):
    pd.concat([queue_log(0, 50), queue_log(1, 50)]).to_csv("log.csv", index=False)
    assert "log.csv: The times must not decrease" in jaxvr("analyse log.csv --time clock", 2)


def test_runs_give_one_result_in_every_layout(jaxvr):
    runs = np.random.default_rng(0).normal(3, 1, (4, 1000))
    np.save("columns.npy", runs.T)
    np.save("rows.npy", runs)
    pd.DataFrame(runs.T).to_csv("columns.csv")
    pd.DataFrame(runs).to_csv("rows.csv")
    pd.DataFrame({"run": np.repeat(range(4), 1000), "series": runs.ravel()}).to_csv("long.csv")
    commands = ["columns.npy --runs", "rows.npy", "columns.csv --runs", "long.csv --runs"]
    commands.append("rows.csv --runs-in-rows")
    found = [jaxvr(f"analyse {command} --warmup 0 --json")["series"] for command in commands]
    assert [each["value"] for each in found] == pytest.approx([runs.mean()] * 5)
    assert [each["stderr"] for each in found] == pytest.approx([found[0]["stderr"]] * 5)
