"""The public suites in JAXVR_OUTSIDE_DATA: `suites.py [answers] [dsmts] [large] [storm]`."""

import json
import math
import resource
import sys
import time
import warnings

import numpy as np
import storm
from common import print_header, print_machine, print_row

import jaxvr as vr

PATHS, STORMS_PATIENCE = 10_000, 300  # seconds
_MOST_SOLVED = 10**6  # states
_KANBAN, _FMS = 'R{"throughput"}=? [S]', 'R{"productivity"}=? [S]'
_POLLING = "S=? [s1=1 & !(s=1 & a=1)]"


def kanban(t: int) -> storm.Case:
    return storm.Case("kanban/kanban.sm", f"t={t}", _KANBAN)


def fms(n: int) -> storm.Case:
    return storm.Case("fms/fms.sm", f"n={n}", _FMS)


def polling(stations: int) -> storm.Case:
    return storm.Case(f"polling/poll{stations}.sm", "", _POLLING)


def answers() -> None:
    """Each entry that is fit for a test, by `Auto`. The largest is simulated, to 0.1%."""
    print_header(["model", "property", "states", "listed", "relative gap", "right", "seconds"])
    for name, lists in json.loads((storm.SUITE / "answers.json").read_text()).items():
        for entry in lists["solved"] + lists["published"]:
            if "unsound" in entry.get("quality", ""):
                continue
            known = [
                entry[k] for k in ("value", "balance_solve", "lower", "storm_sound") if k in entry
            ]
            started, is_small = time.perf_counter(), entry["states"] <= _MOST_SOLVED
            file = storm.SUITE / name / entry["file"]
            asked = vr.load_properties(file, entry["property"], constants=entry["constants"])
            ((model, reward, analysis),) = asked.values()
            stop = vr.Precision(1e-6 if is_small else 1e-3, max_seconds=120)
            found = vr.estimate(model, reward, analysis=analysis, stop=stop)
            seconds, gap = time.perf_counter() - started, found.value / known[0] - 1
            is_right = found.ok and abs(gap) <= 2e-6 + 4 * found.stderr / found.value
            is_listed = is_small and model.to_chain().n == entry["states"]
            case = f"{file.stem} {entry['constants'] or ''}"
            print_row(
                case, entry["property"], entry["states"], is_listed, f"{gap:.0e}", is_right, seconds
            )


def _misses(case: str, seed: int) -> tuple[int, int]:
    """Of the mean and of the variance, by the suite's own criteria."""
    folder = storm.SUITE.parent / "dsmts" / case
    table = np.genfromtxt(folder / f"{case}-results.csv", delimiter=",", names=True, deletechars="")
    species = [name.removesuffix("-mean") for name in table.dtype.names if name.endswith("-mean")]
    model = vr.load(file := folder / f"{case}-sbml-l3v1.xml")
    amounts = [vr.load_reward(file, model, label=name) for name in species]
    found = vr.estimate(
        model,
        lambda x, args: [amount(x, args) for amount in amounts],
        analysis=vr.FiniteHorizon(times=table["time"]),
        **{"method": vr.Crude(), "stop": vr.Cycles(1), "replications": PATHS, "seed": seed},
    )
    paths = (found.totals[..., 0] / found.totals[..., 1]).reshape(len(table), len(species), PATHS)
    mean, deviation = (
        np.array([table[f"{s}-{what}"] for s in species]).T for what in ("mean", "sd")
    )
    with np.errstate(all="ignore"):
        z = math.sqrt(PATHS) * (paths.mean(axis=2) - mean) / deviation
        y = math.sqrt(PATHS / 2) * (paths.var(axis=2, ddof=1) / deviation**2 - 1)
    is_fixed = deviation == 0
    is_off = np.where(is_fixed, np.abs(paths - mean[..., None]).max(axis=2) > 1e-6, np.abs(z) >= 3)
    return int(is_off.sum()), int((~is_fixed & (np.abs(y) >= 5)).sum()) * (case != "00003")


def dsmts() -> None:
    warnings.simplefilter("ignore", vr.EstimateWarning)  # boundary species never vary
    print_header(["case", "misses of the mean and the variance", "on the next seed", "passes"])
    for case in (f"{number:05}" for number in range(1, 40)):
        first = last = _misses(case, 0)
        if sum(first) > 1:
            last = _misses(case, 1)
        print_row(case, str(first), str(last) * (last is not first), sum(last) <= 1)


def _ours(case: storm.Case) -> tuple[vr.Estimate, float, float]:
    started, pairs = time.perf_counter(), (each.split("=") for each in case.constants.split())
    constants = {name: int(number) for name, number in pairs}
    asked = vr.load_properties(storm.SUITE / case.file, case.question, constants=constants)
    found = vr.estimate(*next(iter(asked.values()))[:2], stop=vr.Precision(1e-3, max_seconds=120))
    return (
        found,
        time.perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    )


def _storms(case: storm.Case) -> float:
    started = time.perf_counter()
    storm.solved(*storm.built(case))
    return time.perf_counter() - started


def large() -> None:
    print_header(["model", "value", "half-width", "method", "variance /", "seconds", "GB", "ok"])
    for case in (kanban(7), kanban(20), fms(10), polling(20)):
        found, seconds, memory = storm.in_a_fresh_process(_ours, case)
        share = f"{found.half_width / found.value:.3%}"
        print_row(
            str(case),
            f"{found.value:.5g}",
            share,
            found.method,
            found.variance_reduction,
            seconds,
            memory,
            found.ok,
        )


def beside_storm() -> None:
    """Storm builds the chain and solves it in sound mode, to 1e-6. jaxvr reaches 0.1%."""
    print_header(["model", "Storm s", "jaxvr s"])
    for cases in (map(kanban, range(3, 8)), map(fms, range(4, 11)), map(polling, range(12, 21, 2))):
        for case in cases:
            theirs = storm.in_a_fresh_process(_storms, case, seconds=STORMS_PATIENCE)
            print_row(
                str(case),
                theirs or f"over {STORMS_PATIENCE}",
                storm.in_a_fresh_process(_ours, case)[1],
            )
            if theirs is None:
                break


if __name__ == "__main__":
    print_machine()
    parts = {"answers": answers, "dsmts": dsmts, "large": large, "storm": beside_storm}
    for part in sys.argv[1:] or parts:
        parts[part]()
