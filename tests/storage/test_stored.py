"""What users keep. The samples in tests/data must always open, and are never written again."""

import errno
import json
import shutil

import numpy as np
import pytest

import jaxvr as vr
from tests.helpers import DATA, first, queue_length

QUEUE = vr.zoo.mm1()
OPTIONS = {"method": vr.MultipleEstimates(2), "replications": 64, "stop": vr.Steps(500)}
# What the release that wrote each checkpoint reported.
WRITTEN = {n: json.loads((DATA / f"checkpoint-{n}.json").read_text()) for n in (1, 2)}
z = vr.zoo  # format 1 told functions apart by the names that they use


def test_an_estimate_comes_back_whole(tmp_path):
    result = vr.estimate(*QUEUE, **OPTIONS)
    result.save(tmp_path / "e.json")
    again = vr.Estimate.load(tmp_path / "e.json")
    assert (
        again.to_dict(full=True) == result.to_dict(full=True) and again.interval == result.interval
    )
    assert again.totals.shape == (64, 2)
    (tmp_path / "e.json").write_text('{"format": 2}')
    with pytest.raises(vr.ModelError, match="upgrade"):
        vr.Estimate.load(tmp_path / "e.json")


def test_the_estimate_sample_of_format_1():
    result = vr.Estimate.load(DATA / "estimate-1.json")
    assert result.ok and result.value == pytest.approx(
        result.totals[:, 0].sum() / result.totals[:, 1].sum()
    )


def resumed(name, file, stop):
    """The call that made a sample checkpoint, with another stop."""
    line, few = vr.zoo.tandem(2, 0.5), {"replications": 64}
    if name == "auto-gradient":
        options = {"baseline": False, "checkpoint": file, "stop": stop} | few
        return vr.gradient(lambda a: z.tandem(2, a), 0.5, **options)
    problem, options = {
        "cycles": (QUEUE, OPTIONS),
        "windows": (line, few | {"method": vr.PoissonControl(vr.Polynomial(2))}),
        "states": (QUEUE, few | {"method": vr.StateSampling()}),
        "auto-event": (line, {}),
        "auto-step": (z.autoregression(), few),
        "auto-queue": (z.waiting_time(0.5), few),
        "auto-crude": (z.machine_repair(), few),
        "auto-chain": (QUEUE, few),
        "auto-horizon": (line, few | {"analysis": vr.FiniteHorizon(time=5)}),
        "auto-rewards": ((line.model, {"all": line.reward, "first": first}), {}),
        "batches": (z.autoregression(), {"method": vr.NoiseControl(), "replications": 2}),
        "splitting": (z.overflow(5), few | {"method": vr.Splitting(first, [1, 2], 1.5)}),
        "rich": (line, few | {"method": vr.PoissonControl(vr.RootPolynomial(4))}),
    }[name]
    result = vr.estimate(*problem, **options | {"checkpoint": file, "stop": stop})
    return result["first"] if name == "auto-rewards" else result


@pytest.mark.filterwarnings("ignore::jaxvr.EstimateWarning")
@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version in WRITTEN for name in WRITTEN[version]]
)
def test_a_sample_checkpoint_gives_its_answer_and_goes_on_with_its_plan(tmp_path, version, name):
    file = shutil.copy(DATA / f"checkpoint-{version}-{name}.npz", tmp_path)
    written, stored = WRITTEN[version][name], resumed(name, file, vr.Steps(1))
    assert stored.value == pytest.approx(written["value"], rel=1e-9)
    assert stored.method == written["method"]
    longer = resumed(name, file, vr.Steps(21_000))
    assert longer.method == written["method"] and longer.steps > stored.steps
    assert abs(longer.value - written["value"]) <= 4 * written["stderr"]


@pytest.mark.parametrize(
    "stops",
    [
        (vr.Steps(500), vr.Steps(900)),
        (vr.Precision(0.01), vr.Precision(0.003)),
        (vr.Cycles(500), vr.Cycles(2000)),
    ],
)
def test_a_finished_run_goes_on(tmp_path, stops):
    loose, again, tight = (
        vr.estimate(*QUEUE, checkpoint=tmp_path / "c", **OPTIONS | {"stop": stop})
        for stop in (stops[0], *stops)
    )
    assert (again.value, again.steps) == (loose.value, loose.steps)
    assert tight.stderr < loose.stderr and abs(tight.value - queue_length(0.9)) < 4 * tight.stderr


def bounded_queue(room):
    return vr.EventModel([[1], [-1]], lambda x, args: [0.5 * (x[0] < room), 1.0 * (x[0] > 0)], [0])


def test_another_job_is_refused_and_the_file_is_untouched(tmp_path):
    file, options = tmp_path / "c", OPTIONS | {"method": vr.Crude()}
    vr.estimate(bounded_queue(50), first, checkpoint=file, **options)
    before = file.read_bytes()
    others = [
        ("model", bounded_queue(60), first, {}),
        ("reward", bounded_queue(50), lambda x, args: -x[0], {}),
        ("method", bounded_queue(50), first, {"method": vr.Smoothing(1)}),
        ("seed", bounded_queue(50), first, {"seed": 1}),
        ("replications", bounded_queue(50), first, {"replications": 65}),
    ]
    for what, model, reward, changed in others:
        with pytest.raises(vr.ModelError, match=what):
            vr.estimate(model, reward, checkpoint=file, **options | changed)
    assert file.read_bytes() == before


def test_a_damaged_checkpoint_is_refused_and_untouched(tmp_path):
    file = tmp_path / "c"
    vr.estimate(*QUEUE, checkpoint=file, **OPTIONS)
    whole = file.read_bytes()
    inside = whole.index(b"NUMPY", len(whole) // 2) + 125
    for damaged in (
        b"",
        whole[:-50],
        whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :],
        b"my notes",
    ):
        file.write_bytes(damaged)
        with pytest.raises(vr.ModelError, match="damaged"):
            vr.estimate(*QUEUE, checkpoint=file, **OPTIONS)
        assert file.read_bytes() == damaged


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    def run_out_of_space(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    vr.estimate(*QUEUE, checkpoint=tmp_path / "c", **OPTIONS)
    before = (tmp_path / "c").read_bytes()
    monkeypatch.setattr(np, "savez", run_out_of_space)
    with pytest.warns(UserWarning, match="last good one"):
        assert vr.estimate(
            *QUEUE, checkpoint=tmp_path / "c", **OPTIONS | {"stop": vr.Steps(900)}
        ).ok
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
