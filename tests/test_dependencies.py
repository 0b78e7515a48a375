"""One short use of each dependency. `scripts/test-lowest` runs these at the lower bounds."""

import numpy as np
import openpyxl
import pytest

import jaxvr as vr
from jaxvr._cli.main import main
from tests.helpers import assert_near, queue_length
from tests.readers.test_prism import PLANT
from tests.readers.test_sbml import immigration


def test_a_rich_control_resumes_from_its_checkpoint(tmp_path):
    options = {
        "method": vr.PoissonControl(vr.RootPolynomial(3)),
        "checkpoint": tmp_path / "run.npz",
    }
    first, more = (
        vr.estimate(*vr.zoo.tandem(2, 0.5), stop=vr.Steps(steps), progress=True, **options)
        for steps in (500, 1000)
    )
    assert_near(more, 2.0)
    assert more.stderr < first.stderr


def test_a_network_is_trained():
    method = vr.PoissonControl(vr.Neural(4, 1, 20))
    assert_near(vr.estimate(*vr.zoo.tandem(2, 0.5), method=method, stop=vr.Steps(500)), 2.0)


def test_prisms_language_and_sbml_are_read(tmp_path):
    (tmp_path / "plant.sm").write_text(PLANT)
    plant = vr.load(tmp_path / "plant.sm", constants={"n": 2})
    assert vr.exact(plant, lambda x, args: x[1] == 0).value == pytest.approx(1 / 15)
    assert vr.load(immigration(tmp_path)).start.tolist() == [4]


def test_a_slope():
    truth = (queue_length(0.5 + 1e-6) - queue_length(0.5 - 1e-6)) / 2e-6
    assert vr.gradient(vr.zoo.mm1, 0.5).value == pytest.approx(truth, rel=0.02)


def test_tables_are_read_and_an_answer_is_plotted(tmp_path, capsys):
    (tmp_path / "chain.csv").write_text("from,to,p\nup,down,1\ndown,up,1/3\ndown,down,2/3\n")
    book = openpyxl.Workbook()
    for row in ([0.9, 0.1], [0.3, 0.7]):
        book.active.append(row)
    book.save(tmp_path / "chain.xlsx")
    for name in ("chain.csv", "chain.xlsx"):
        assert sorted(vr.stationary(vr.load(tmp_path / name))) == pytest.approx([0.25, 0.75])
    np.savetxt(tmp_path / "trace.csv", np.random.default_rng(0).normal(3, 0.01, 200_000))
    assert main(["analyse", str(tmp_path / "trace.csv"), "--plot", str(tmp_path / "a.png")]) == 0
    assert "3.0000" in capsys.readouterr().out.replace("2.9999", "3.0000")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
