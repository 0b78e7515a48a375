import json
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import jaxvr as vr
from tests.cli.conftest import jaxvr  # noqa: F401
from tests.helpers import assert_near

PLANT = """ctmc
const int n;
const double fail = 0.5;
const double mend = 4 * fail;
global calls : [0..1];
formula broken = n - left;
module pumps
    left : [0..n] init n;
    [] left > 0 -> fail * left : (left' = left - 1) & (calls' = 1);
    [fix] broken > 0 -> (left' = n);
endmodule
module crew
    awake : bool init true;
    [fix] awake -> mend / 4 : true + 3 * mend / 4 : (awake' = true);
endmodule
label "down" = left = 0;
rewards "cost" [fix] true : 10; broken > 0 : broken; endrewards
"""
COINS = """dtmc
module one
    x : [0..2];
    [] x = 0 -> 0.5 : (x' = 1) + 0.5 : true;
    [] x = 1 -> (x' = 2);
endmodule
module other = one [x = y] endmodule
rewards true : 1; endrewards
"""


def generator(fail=0.5):
    """Of the plant with two pumps, by those that are left."""
    rates = np.array([[0, 0, 4 * fail], [fail, 0, 4 * fail], [0, 2 * fail, 0]])
    return rates - np.diag(rates.sum(axis=1))


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "plant.sm").write_text(PLANT)
    return tmp_path / "plant.sm"


def plant_truths():
    Q, law = generator(), np.array([1, 4, 10]) / 15
    stopped = Q * [[0], [1], [1]]
    spent = linalg.expm(np.block([[2 * Q, 2 * np.eye(3)], [np.zeros((3, 6))]]))[2, 3:]
    return {
        'S=? ["down"]': law[0],
        'R{"cost"}=? [S]': law @ [22, 21, 0],
        'P=? [F<=2 "down"]': linalg.expm(2 * stopped)[2, 0],
        "P=? [G<=2 left>0]": 1 - linalg.expm(2 * stopped)[2, 0],
        'P=? [F[2,2] "down"]': linalg.expm(2 * Q)[2, 0],
        "P=? [calls=0 | left<2 U left=0]": 0.2,
        'R=? [F "down"]': np.linalg.solve(-Q[1:, 1:], [21, 0])[1],
        "R=? [C<=2]": spent @ [22, 21, 0],
        "R=? [I=2]": linalg.expm(2 * Q)[2] @ [2, 1, 0],
        "P=? [left>0 U[1,2] left=1]": linalg.expm(stopped)[2, 1:] @ [1, 1 - math.exp(-1)],
    }


@pytest.mark.parametrize(("text", "truth"), plant_truths().items())
def test_properties_are_solved_and_simulated(plant, text, truth):
    ((model, reward, analysis),) = vr.load_properties(plant, text, constants={"n": 2}).values()
    if "[1,2]" not in text:
        assert vr.exact(model, reward, analysis=analysis).value == pytest.approx(truth, rel=1e-10)
    if re.search(r"\[S\]|U|C<=", text):
        assert_near(vr.estimate(model, reward, analysis=analysis, method=vr.Crude()), truth)


def test_a_dtmc_chooses_evenly_among_its_commands(tmp_path):
    (tmp_path / "coins.pm").write_text(COINS)
    text = "R=? [F x=2 & y=2] P=? [F<=4 x+y=4] P=? [F<4 x+y=4]"
    for (model, reward, analysis), truth in zip(
        vr.load_properties(tmp_path / "coins.pm", text).values(), (6, 0.25, 0), strict=True
    ):
        assert vr.estimate(
            model, reward, analysis=analysis, stop=vr.Precision(1e-8, 1e-9)
        ).value == pytest.approx(truth)
        if truth:
            assert_near(vr.estimate(model, reward, analysis=analysis, method=vr.Crude()), truth)


def test_a_real_constant_has_a_gradient_through_those_defined_by_it(plant):
    def build(fail):
        model = vr.load(plant, constants={"n": 2, "fail": fail})
        return model, vr.load_reward(plant, model, label="cost")

    # The law does not move, as mend follows fail. A third of the time pays 10 at the rate 4 fail.
    assert_near(vr.gradient(build, 0.5, baseline=False, stop=vr.Steps(2000)), 40 / 3)


def test_a_rare_label_is_split_by_its_own_expression(tmp_path):
    text = "ctmc module m x : int; [] true -> 0.2 : (x'=x+1); [] x>0 -> 1 : (x'=x-1); endmodule"
    (tmp_path / "q.sm").write_text(text + ' label "long" = !(x < 14);')
    model = vr.load(tmp_path / "q.sm")
    found = vr.estimate(model, vr.load_reward(tmp_path / "q.sm", model), stop=vr.Precision(0.1))
    assert "Splitting" in found.method
    assert_near(found, 0.2**14)


def test_the_commands_and_a_study(jaxvr, plant, tmp_path):  # noqa: F811
    (tmp_path / "asked.csl").write_text('const double T;\n"soon": P=? [F<=T "down"];\nS=? ["down"]')
    truths = [plant_truths()[text] for text in ('S=? ["down"]', 'P=? [F<=2 "down"]')]
    for command in ("estimate", "exact"):
        found = jaxvr(f"{command} plant.sm --const n=2,T=2 --property asked.csl --json")
        assert [found[name]["value"] for name in ("asked 2", "soon")] == pytest.approx(truths)
    assert "The constant n has no value" in jaxvr("estimate plant.sm", 2)
    (tmp_path / "study.toml").write_text(
        '[[models]]\nmodel = "plant.sm"\nproperties = ["asked.csl"]\nconstants = '
        "{n = 2}\nparameters = {T = [2]}"
    )
    jaxvr("run study.toml")
    rows = json.loads((tmp_path / "study-results" / "results.json").read_text())["results"]
    assert [row["value"] for row in rows] == pytest.approx(truths)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ctmc", "mdp", "Line 1, column 1: MDPs"),
        ("ctmc", "", "it is an MDP"),
        ("init n;", "init n", "Line 9, column 5: .*may be missing"),
        ("fail * left", "fial * left", "Line 9, column 20: .*Did you mean 'fail'"),
        ("n - left", "broken", "by way of itself"),
        ("(left' = n)", "(left' = n / 1)", "must be of type int"),
        ("(left' = n)", "(awake' = true)", "not a variable of this module"),
        ("(left' = n)", "(left' = n + 1)", r"\[fix\] at line 10 and 14 .*out of its range"),
        ("[fix] true", "[fxi] true", "no action 'fxi'"),
        ("init n;", "init 7;", "outside its range"),
        ("label", "init left > 0 endinit label", "several initial states"),
        ("label", "system pumps endsystem label", "endsystem is not supported"),
        ("n - left", "(" * 101 + "1" + ")" * 101, "more than 100 deep"),
        (
            "n - left",
            "f0; formula f30 = left"
            + "".join(f"; formula f{i} = f{i + 1} + f{i + 1}" for i in range(30)),
            "200,000 parts",
        ),
    ],
    ids=range(14),
)
def test_mistakes_in_a_model_are_named(plant, old, new, message):
    plant.write_text(PLANT.replace(old, new))
    with pytest.raises(vr.ModelError, match=message):
        vr.load_properties(plant, "R=? [S]", constants={"n": 2})["R=? [S]"].model.to_chain()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('P=? [F P>0.5 [F "down"]]', "Nested properties"),
        ('Pmax=? [F "down"]', "for MDPs"),
        ('P>0.5 [F "down"]', "threshold"),
        ('P=? [X "down"]', "path operators"),
        ('filter(max, S=? ["down"])', "Filters"),
        ('S=? ["dwon"]', "Did you mean 'down'"),
        ("R=? [F left=0 & calls=0]", "is infinite"),
        ('R{"price"}=? [S]', "no such reward"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(plant, text, message):
    with pytest.raises(vr.ModelError, match=message):
        model, reward, analysis = vr.load_properties(plant, text, constants={"n": 2})[text]
        vr.estimate(model, reward, analysis=analysis)


WORDS = re.findall(r"\s+|\w+'?|\"\w+\"|->|\.\.|\S", PLANT)


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(WORDS) - 1),
            st.sampled_from([*WORDS, "", "1e999", "/0", "^", "?", "min(", "é"]),
        ),
        max_size=3,
    )
)
def test_a_damaged_model_never_ends_in_a_traceback(tmp_path_factory, edits):
    words, file = list(WORDS), tmp_path_factory.getbasetemp() / "damaged.sm"
    for place, word in edits:
        words[place] = word
    file.write_text("".join(words))
    try:
        vr.load_properties(file, 'R=? [F "down"]', constants={"n": 2})
    except vr.ModelError as error:
        assert str(error).startswith(str(file))


@pytest.mark.parametrize(
    "name",
    ["cluster", "embedded", "erlangen", "fms", "kanban", "mapk_cascade", "polling", "tandem"],
)
def test_the_small_sizes_of_the_benchmark_suite(outside, name):
    folder = outside / "suites" / "prism"
    entries = json.loads((folder / "answers.json").read_text())[name]["solved"]
    for entry in (each for each in entries if each["size"] == "small"):
        file, constants = folder / name / entry["file"], entry["constants"]
        ((model, reward, analysis),) = vr.load_properties(
            file, entry["property"], constants=constants
        ).values()
        assert model.to_chain().n == entry["states"]
        found = vr.estimate(model, reward, analysis=analysis, stop=vr.Precision(1e-7))
        assert found.ok and found.value == pytest.approx(
            entry.get("balance_solve", entry["storm_sound"]), rel=2e-6
        )
