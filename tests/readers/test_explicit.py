import warnings

import numpy as np
import pytest

import jaxvr as vr

REFUSED = {
    "matlab": "Matlab",
    "dtmc_pctl.prism": "interval",
    "robot": "nondeterministic",
    "mdp_general": "nondeterministic",
    "noHint": "lacks its type",
    "dtmc_deadlock.": "lacks its type",
    "wrongHint": "type line",
    "doubledLines": "duplicates|ascend",
    "mixedStateOrder": "ascend",
    "wrong_format": "MRMC|Line 2",
    "csl_general": "sums to",
}


def test_labels_give_the_start_and_rewards_add(tmp_path):
    files = {
        "m.tra": "2 3\n0 0 7\n0 1 2\n1 0 1\n",
        "m.lab": '0="up" 1="init"\n0: 0\n1: 1\n',
        "m.srew": "2 1\n1 3\n",
        "m.trew": "2 1\n0 0 1\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    chain = vr.load(tmp_path / "m.tra")
    assert chain.start == 1
    assert vr.exact(
        chain, vr.load_reward([tmp_path / "m.srew", tmp_path / "m.trew"], chain)
    ).value == pytest.approx(2 + 7 / 3)
    assert vr.load_reward(tmp_path / "m.lab", chain, label="up").tolist() == [1, 0]
    with pytest.raises(vr.ModelError, match="Did you mean 'up'"):
        vr.load_reward(tmp_path / "m.lab", chain, label="upp")


def test_a_reward_on_a_repeated_or_missing_transition_is_refused(tmp_path):
    (tmp_path / "m.tra").write_text("2 3\n0 1 2 a\n0 1 2 b\n1 0 1\n")
    chain = vr.load(tmp_path / "m.tra")
    for line, message in (("0 1 1", "ambiguous"), ("1 1 1", "does not have")):
        (tmp_path / "m.trew").write_text(f"2 1\n{line}\n")
        with pytest.raises(vr.ModelError, match=message):
            vr.load_reward(tmp_path / "m.trew", chain)


def test_the_tools_own_files_load_or_are_refused_for_their_reason(outside):
    files = [
        f
        for f in sorted((outside / "formats").rglob("*"))
        if f.name.endswith((".tra", ".tra.gz", ".pexp"))
    ]
    assert len(files) > 40
    for file in files:
        reason = next((why for part, why in REFUSED.items() if part in file.name), None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if reason:
                with pytest.raises(vr.ModelError, match=reason):
                    vr.load(file)
                continue
            chain = vr.load(file)
        continuous = any(
            part in str(file.relative_to(outside)) for part in ("ctmc", "poll2", "pepa", ".sm.")
        )
        assert isinstance(chain, vr.ContinuousChain) == continuous, file
        for reward in file.parent.glob(file.name.split(".")[0] + ".*[st]rew*"):
            assert vr.load_reward(reward, chain) is not None


def test_known_answers_from_the_tools_files(outside):
    folder = outside / "formats" / "prism"
    for name in ("cluster.sm.tra", "cluster.sm.exact.tra", "cluster.sm.rows.tra"):
        chain = vr.load(folder / "export/ctmc" / name)
        premium = vr.load_reward(folder / "export/ctmc/cluster.sm.lab", chain, label="premium")
        assert vr.exact(chain, premium).value == pytest.approx(0.9999615335623628, rel=1e-12)
    die = vr.load(folder / "import/dice.pexp")
    six = vr.load_reward(folder / "import/dice.pexp", die, label="six")
    assert np.linalg.matrix_power(die.matrix().toarray(), 200)[die.start] @ six == pytest.approx(
        1 / 6
    )
    storm = vr.load(outside / "formats/storm/tra/dtmc_general.tra")
    assert vr.load_reward(outside / "formats/storm/rew/dtmc_general.trans.rew", storm).F.nnz > 0
    for bad in (
        "endMisspell",
        "undeclaredLabelsGiven",
        "doubledLines",
        "noDeclarationTag",
        "labelForNonexistentState",
        "swappedStateAndProposition",
    ):
        with pytest.raises(vr.ModelError):
            vr.load_reward(
                outside / f"formats/storm/lab/{bad}.lab",
                vr.load(outside / "formats/storm/tra/dtmc_actionTest.tra")
                if bad != "labelForNonexistentState"
                else vr.zoo.two_state().model,
                label="one",
            )
