"""What users keep. The samples in tests/data were written by format 1, and must always open."""

import errno
import shutil

import numpy as np
import pytest

import jaxvr as vr
from tests.helpers import DATA, first, queue_length

QUEUE = vr.zoo.mm1()
OPTIONS = {"method": vr.MultipleEstimates(2), "replications": 64, "stop": vr.Steps(500)}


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


@pytest.mark.parametrize(
    ("name", "problem", "options"),
    [
        ("cycles", QUEUE, {}),
        ("windows", vr.zoo.tandem(2, 0.5), {"method": vr.PoissonControl(vr.Polynomial(2))}),
        ("states", QUEUE, {"method": vr.StateSampling()}),
    ],
)
def test_the_checkpoint_samples_of_format_1(tmp_path, name, problem, options):
    file = shutil.copy(DATA / f"checkpoint-1-{name}.npz", tmp_path)
    stored = vr.estimate(*problem, checkpoint=file, **OPTIONS | options | {"stop": vr.Steps(1)})
    assert stored.value == pytest.approx(vr.estimate(*problem, **OPTIONS | options).value, rel=1e-9)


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
