"""`jaxvr run` loses nothing: neither a user's files, nor its own finished tables."""

import errno
import json
import os
from pathlib import Path

import pytest

from jaxvr._cli import figures, study

TABLES = ["results.csv", "results.json", "report.html"]
OUT = Path("out")


@pytest.fixture(autouse=True)
def small_model(jaxvr, monkeypatch):
    monkeypatch.setattr(figures, "available", lambda: False)  # drawing would take most of the time
    Path("counts.csv").write_text(",up,down,lost\nup,6,2,5\ndown,1,1,3\n")
    Path("cost.csv").write_text("state,cost\nup,0\ndown,3\n")


def write_study(name="one", seeds=(0,)):
    model = 'model = "counts.csv"\nkind = "counts"\nspread = ["lost"]\nrewards = ["cost.csv"]\n'
    entries = "".join(f"[[models]]\n{model}seed = {seed}\n" for seed in seeds)
    Path(f"{name}.toml").write_text(f'title = "{name}"\n{entries}')


def tables():
    return [(OUT / name).read_bytes() for name in TABLES]


def document(name="results.json"):
    return json.loads((OUT / name).read_text())


def interrupt_at_seed(monkeypatch, seed):
    run = study._Runner._run

    def interrupted(self, cell, checkpoint):
        if cell.settings()["seed"] == seed:
            raise KeyboardInterrupt
        return run(self, cell, checkpoint)

    monkeypatch.setattr(study._Runner, "_run", interrupted)


def test_counts_and_spread_reach_the_reader(jaxvr):
    write_study()
    jaxvr("run one.toml --out out")
    assert document()["results"][0]["value"] == pytest.approx(1, rel=0.01)
    found = jaxvr("exact counts.csv --kind counts --spread lost --reward cost.csv --json")
    assert found["cost"]["value"] == pytest.approx(1)


@pytest.mark.parametrize("name", TABLES)
def test_another_programs_file_stops_the_study_before_it_runs(jaxvr, name):
    write_study()
    OUT.mkdir()
    (OUT / name).write_text('{"format": 1, "results": []}')
    assert f"{OUT / name} is not as jaxvr wrote it" in jaxvr("run one.toml --out out", 2)
    assert list(OUT.iterdir()) == [OUT / name]
    assert (OUT / name).read_text() == '{"format": 1, "results": []}'


def test_a_rerun_keeps_a_copy_only_of_a_table_that_was_edited(jaxvr):
    write_study()
    jaxvr("run one.toml --out out")
    jaxvr("run one.toml --out out")
    assert sorted(file.name for file in OUT.iterdir()) == sorted([*TABLES, "cells"])
    (OUT / "results.csv").write_text("with my remarks")
    jaxvr("run one.toml --out out")
    assert "kept as results.1.csv" in jaxvr.notes
    assert (OUT / "results.1.csv").read_text() == "with my remarks"


def test_another_studys_tables_are_kept_and_named(jaxvr):
    write_study("one")
    write_study("two", [1])
    jaxvr("run one.toml --out out")
    before = tables()
    jaxvr("run two.toml --out out")
    assert "held another study, 'one'" in jaxvr.notes and document()["title"] == "two"
    assert [(OUT / name.replace(".", ".1.")).read_bytes() for name in TABLES] == before


@pytest.mark.parametrize("seeds", [[9, 0], [1, 9]])
def test_an_interruption_leaves_finished_tables_alone(jaxvr, monkeypatch, seeds):
    write_study()
    jaxvr("run one.toml --out out")
    before = tables()
    write_study(seeds=seeds)
    interrupt_at_seed(monkeypatch, 9)
    jaxvr("run one.toml --out out", 130)
    assert tables() == before and "still the earlier run's" in jaxvr.notes


def test_an_interrupted_first_run_saves_what_it_has(jaxvr, monkeypatch):
    write_study(seeds=[0, 9])
    with monkeypatch.context() as patch:
        interrupt_at_seed(patch, 9)
        jaxvr("run one.toml --out out", 130)
    assert len(document()["results"]) == 1 and b"was interrupted" in tables()[2]
    jaxvr("run one.toml --out out")
    assert len(document()["results"]) == 2 and b"was interrupted" not in tables()[2]


def test_a_write_error_names_the_users_file_and_loses_nothing(jaxvr, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_study()
    jaxvr("run one.toml --out out")
    before = tables()
    monkeypatch.setattr(os, "fsync", full)
    assert f"error: {OUT / 'results.json'}: No space" in jaxvr("run one.toml --out out", 2)
    assert tables() == before and not list(OUT.glob("*.part"))
    assert "folder cost.csv cannot be made" in jaxvr("run one.toml --out cost.csv", 2)
