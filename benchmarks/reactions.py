"""Reactions a second on one core: Vilar's circadian oscillator, in jaxvr, rebop and GillesPy2.

The rates are those of Vilar, Kueh, Barkai and Leibler, PNAS 99(9), 2002. jaxvr reads them as SBML.
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)  # where GillesPy2 finds SCons

import gillespy2  # noqa: E402
import libsbml  # noqa: E402
import numpy as np  # noqa: E402
import rebop  # noqa: E402
from common import print_header, print_machine, print_row  # noqa: E402

import jaxvr as vr  # noqa: E402

TURNS, HOURS = 3, 200
START = {"Da": 1, "Dr": 1, "Dpa": 0, "Dpr": 0, "Ma": 0, "Mr": 0, "A": 0, "R": 0, "C": 0}
_TABLE = """1 Da A > Dpa; 50 Dpa > Da A; 1 Dr A > Dpr; 100 Dpr > Dr A; 50 Da > Da Ma;
500 Dpa > Dpa Ma; 0.01 Dr > Dr Mr; 50 Dpr > Dpr Mr; 50 Ma > Ma A; 5 Mr > Mr R; 2 A R > C; 1 C > R;
10 Ma >; 0.5 Mr >; 1 A >; 0.2 R >"""
REACTIONS = [
    (float(left.split()[0]), left.split()[1:], right.split())
    for left, right in (each.split(">") for each in _TABLE.split(";"))
]


def as_sbml(file: Path) -> None:
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    model.createCompartment().setId("cell")
    for name, count in START.items():
        species = model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True)
    for number, (rate, used, made) in enumerate(REACTIONS):
        reaction, constant = model.createReaction(), model.createParameter()
        reaction.setId(f"r{number}"), constant.setId(f"k{number}"), constant.setValue(rate)
        for names, create in ((used, reaction.createReactant), (made, reaction.createProduct)):
            for name in names:
                create().setSpecies(name)
        reaction.createKineticLaw().setMath(
            libsbml.parseL3Formula(" * ".join([f"k{number}", *used]))
        )
    libsbml.writeSBMLToFile(document, str(file))


def timed(work: Any, *given: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(*given, **options), time.perf_counter() - started


def by_rebop(paths: int = 50) -> float:
    """Its hours of the model in a second."""
    model = rebop.Gillespie()
    for reaction in REACTIONS:
        model.add_reaction(*reaction)
    return (
        HOURS
        * paths
        / sum(timed(model.run, START, tmax=HOURS, nb_steps=1)[1] for _ in range(paths))
    )


def gillespy2_solver() -> Any:
    """Its compiled solver, which is built before it is timed."""
    model = gillespy2.Model()
    model.add_species(
        [gillespy2.Species(name, count, mode="discrete") for name, count in START.items()]
    )
    for number, (rate, used, made) in enumerate(REACTIONS):
        model.add_parameter(constant := gillespy2.Parameter(f"k{number}", rate))
        sides = [dict.fromkeys(names, 1) for names in (used, made)]
        model.add_reaction(gillespy2.Reaction(f"r{number}", *sides, rate=constant))
    model.timespan(np.array([0.0, HOURS]))
    return gillespy2.SSACSolver(model)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        as_sbml(file := Path(folder) / "vilar.xml")
        model = vr.load(file)
        reward = vr.load_reward(file, model, label="A")
    steady = {"method": vr.Crude(), "analysis": vr.Replications(0), "stop": vr.Steps(100_000)}
    episodes = {
        "method": vr.Crude(),
        "analysis": vr.FiniteHorizon(time=HOURS),
        "stop": vr.Cycles(1),
    }
    solver, turns = gillespy2_solver(), []
    for _ in range(1 + TURNS):  # the first compiles
        long_run, seconds = timed(vr.estimate, model, reward, replications=4096, **steady)
        paths = timed(vr.estimate, model, reward, replications=1024, **episodes)[1]
        # The peers do not count their reactions, so all speeds are in the model's hours at first.
        ours = long_run.totals[:, 1].sum() / seconds
        theirs = 20 * HOURS / timed(solver.run, number_of_trajectories=20)[1]
        turns.append((by_rebop(), theirs, ours, 1024 * HOURS / paths))
    in_an_hour = long_run.choices["kept_steps"] / long_run.totals[:, 1].sum()
    speeds = [statistics.median(each) * in_an_hour / 1e6 for each in zip(*turns[1:], strict=True)]
    print_header(["simulator", "million reactions a second", "/ rebop"])
    names = ["rebop", "GillesPy2", "jaxvr, a long-run average", f"jaxvr, episodes of {HOURS} hours"]
    for name, speed in zip(names, speeds, strict=True):
        print_row(name, speed, speed / speeds[0])


if __name__ == "__main__":
    print_machine()
    main()
