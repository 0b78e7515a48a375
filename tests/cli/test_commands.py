import csv
import json
import shutil

import numpy as np
import pytest

import jaxvr as vr
from tests.helpers import DATA, finish, queue_length, start_python

SCRIPT = """
import jaxvr as vr
print("noise on standard output")

def queue(load=0.5):
    return vr.zoo.mm1(load)

def broken():
    return 1 / 0
"""


@pytest.fixture(autouse=True)
def models(tmp_path):
    (tmp_path / "model.py").write_text(SCRIPT)
    (tmp_path / "chain.csv").write_text(",=1+1,<b>\n=1+1,.5,.5\n<b>,.25,.75\n")
    (tmp_path / "costs.csv").write_text("state,=1+1,<b>\n<b>,3,0\n=1+1,0,3\n")


def test_json_is_all_that_is_printed(jaxvr):
    found = jaxvr("estimate model.py:queue,load=0.7 --method smoothing:3 --steps 500 --json")[
        "reward"
    ]
    assert found["ok"] and abs(found["value"] - queue_length(0.7)) < 4 * found["stderr"]
    assert jaxvr("exact chain.csv --reward costs.csv --label =1+1 --json")["=1+1"][
        "value"
    ] == pytest.approx(2)


def test_a_doubtful_estimate_has_status_3(jaxvr):
    assert "NOT OK" in jaxvr(
        "estimate zoo:bayes,states=90,threshold=80 --method crude --steps 100", 3
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate missing.tra", "no such file"),
        ("estimate zoo:tandm", "Did you mean 'tandem'"),
        ("estimate zoo:mm1,lod=1", "Did you mean 'load'"),
        ("estimate zoo:mm1,load=high", "load"),
        ("estimate zoo:tandem,load=1.2", "overloaded"),
        ("estimate zoo:mm1 --method smothing", "Did you mean 'smoothing'"),
        ("estimate zoo:mm1 --method multiple", "multiple:K"),
        ("estimate zoo:mm1 --steps 5 --relative 0.1", "not both"),
        ("estimate zoo:mm1 --device tpu", "cannot be met"),
        ("estimate zoo:mm1 --plot nowhere/a.png", "folder"),
        ("estimate zoo:mm1 --process-id 1", "--coordinator"),
        ("estimate chain.csv", "--reward"),
        ("estimate model.py:broken", "line 9: ZeroDivisionError"),
        ("exact zoo:tandem", "too many states"),
    ],
)
def test_bad_input_is_one_message(jaxvr, command, message):
    errors = jaxvr(command, 2)
    assert message in errors and "Traceback" not in errors


def test_compare_analyse_models_and_devices(jaxvr, tmp_path):
    assert "multiple:3" in jaxvr("compare zoo:mm1 --steps 500 --plot a.png")
    np.savetxt("trace.csv", np.random.default_rng(0).normal(3, 1, 2000), header="wait", comments="")
    assert jaxvr("analyse trace.csv --json --plot b.svg")["wait"]["value"] == pytest.approx(
        3, abs=4 / np.sqrt(2000)
    )
    assert all(f"zoo:{name}" in jaxvr("models") for name in vr.zoo.names())
    assert "cpu" in jaxvr("devices --device cpu")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG") and "<svg" in (
        tmp_path / "b.svg"
    ).read_text()


def test_the_kanban_model(jaxvr, outside):
    folder = outside / "models" / "kanban_t3"
    low, high = jaxvr(
        f"estimate {folder}/kanban_t3.tra.gz --reward {folder}/kanban_t3.throughput.trew --json"
    )["throughput"]["interval"]
    assert low <= 0.23307116600980043 <= high < 1.02 * low


def test_help_does_not_import_jax():
    out, imports = finish(start_python("-X", "importtime", "-m", "jaxvr", "--help"))
    assert "estimate" in out and "argparse" in imports and "jaxlib" not in imports


def test_a_repeated_command_finds_its_kernels_in_the_cache(tmp_path):
    def run():
        out, errors = finish(
            start_python(
                "-m", "jaxvr", "estimate", "zoo:mm1", "--steps", 9, XDG_CACHE_HOME=str(tmp_path)
            )
        )
        assert not errors
        return {file.name: file.stat().st_mtime_ns for file in (tmp_path / "jaxvr").glob("*-cache")}

    assert run() == run() != {}


STUDY = """
title = "<script>alert(1)</script>"
methods = ["crude", "multiple:1"]
steps = 500
[[models]]
name = "@queue"
model = "zoo:mm1"
parameters = { load = [0.5, -1] }
[[models]]
model = "chain.csv"
rewards = ["costs.csv"]
labels = ["=1+1", "<b>"]
methods = ["auto"]
[[models]]
model = "model.py:queue"
methods = ["auto"]
gradients = ["load"]
"""


def test_a_study_goes_on_past_failure_resumes_and_keeps_text_as_text(jaxvr, tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text(STUDY)
    assert "8 results, 2 of them failed" in jaxvr("run s.toml", 3)
    out = tmp_path / "s-results"
    table = (out / "results.csv").read_text("utf-8-sig")
    rows = list(csv.DictReader(table.splitlines()))
    assert [row["ok"] for row in rows[:4]] == ["True", "True", "False", "False"]
    assert (rows[0]["model"], rows[2]["load"], rows[4]["reward"]) == ("'@queue", "-1", "'=1+1")
    slope = (queue_length(0.5 + 1e-6) - queue_length(0.5 - 1e-6)) / 2e-6
    assert rows[7]["quantity"] == "d/d load" and abs(float(rows[7]["value"]) - slope) < 4 * float(
        rows[7]["stderr"]
    )
    page = (out / "report.html").read_text()
    assert (
        "&lt;b&gt;" in page
        and "<b>" not in page
        and "<script" not in page
        and "data:image/svg" in page
    )
    document = json.loads((out / "results.json").read_text())
    assert (
        document["format"] == 1
        and document["versions"]["jax"]
        and document["results"][0]["seed"] == 0
    )

    jaxvr("run s.toml", 3)
    assert (out / "results.csv").read_text("utf-8-sig") == table
    (tmp_path / "chain.csv").write_text(",=1+1,<b>\n=1+1,.5,.5\n<b>,.5,.5\n")
    jaxvr("run s.toml", 3)
    assert json.loads((out / "results.json").read_text())["results"][4]["value"] == pytest.approx(
        1.5
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('methds = ["crude"]', "Did you mean 'methods'"),
        ('[[models]]\nmodel = "zoo:mm1"\nparameters = { lod = [1] }', "Did you mean 'load'"),
        ('steps = "many"', "must be a number"),
        ("format = 2", "Upgrade"),
        ("[[models", "TOML"),
        (
            f'[[models]]\nmodel = "zoo:mm1"\n'
            f"parameters = {{ load = {[1] * 999}, capacity = {[1] * 999} }}",
            "at most",
        ),
    ],
    ids=range(6),
)
def test_a_bad_study_is_refused_before_it_runs(jaxvr, tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    assert message in jaxvr("run s.toml", 2)
    assert not (tmp_path / "s-results").exists()


def test_the_study_sample_of_format_1_resumes(jaxvr, tmp_path):
    shutil.copytree(DATA / "study-1", tmp_path, dirs_exist_ok=True)
    before = json.loads((tmp_path / "out" / "results.json").read_text())["results"]
    jaxvr("run study.toml --out out")
    assert json.loads((tmp_path / "out" / "results.json").read_text())["results"] == before
