"""Seconds to a given precision with default settings, compilation and pilots included.

Each jaxvr run starts in a fresh process, with no compilation cache. Importing is not timed.
"""

import json
import subprocess
import sys
import warnings
from typing import Any

import numpy as np
from common import print_header, print_machine, print_row, seconds

import jaxvr as vr

HEADLINE_PRECISION = 2e-4
CRUDE_SECONDS = 20.0  # each zoo model gets the precision that Crude would reach in about this time


def fresh_run(
    name: str, relative: float, method: str = "Auto", **parameters: Any
) -> dict[str, Any]:
    request = json.dumps([name, relative, method, parameters])
    done = subprocess.run(
        [sys.executable, __file__, "--one", request], capture_output=True, check=True
    )
    return json.loads(done.stdout)


def one(name: str, relative: float, method: str, parameters: dict[str, Any]) -> None:
    stop, chosen = vr.Precision(relative, max_seconds=120), getattr(vr, method)()
    results = []
    taken = seconds(
        lambda: results.append(
            vr.estimate(*vr.zoo.get(name)(**parameters), method=chosen, stop=stop)
        )
    )
    print(json.dumps(results[0].to_dict() | {"seconds": taken}))


def headline() -> None:
    import peers

    peers.numba_tandem(5, 0.8, 1, 10)
    batches, length, means = 500, 400_000, []
    taken = seconds(lambda: means.append(peers.numba_tandem(5, 0.8, batches, length)))
    speed, variance = peers.THREADS * batches * length / taken, means[0].var(ddof=1) * length
    needed = variance * (1.96 / (20 * HEADLINE_PRECISION)) ** 2
    events = []
    ciw_speed = 1 / seconds(lambda: events.append(peers.ciw_tandem(5, 0.8, 20_000))) * events[0]
    ours = fresh_run("tandem", HEADLINE_PRECISION)
    print(
        f"Five stations in tandem, to 0.02%: {ours['value']:.4f} by {ours['method']}, "
        f"ok={ours['ok']},"
    )
    print(f"variance / {ours['variance_reduction']:.0f}. Numba found {means[0].mean():.3f}.")
    print("The peers' times are extrapolated from their speeds and Numba's variance.")
    print_header(["", "million steps a second", "seconds", "over jaxvr's"])
    print_row("jaxvr", ours["steps"] / ours["seconds"] / 1e6, ours["seconds"], 1.0)
    for name, rate in (("Numba, 2 threads", speed), ("Ciw", ciw_speed)):
        print_row(name, rate / 1e6, needed / rate, needed / rate / ours["seconds"])
    wide = vr.estimate(
        *vr.zoo.tandem(20, 0.5), method=vr.PoissonControl(vr.Polynomial(2)), stop=vr.Steps(1000)
    )
    print(
        f"\n20 stations with Polynomial(2), compilation included: {wide.seconds:.1f} s, variance "
        f"/ {wide.variance_reduction:.3g}"
    )


def zoo() -> None:
    print(
        f"\nCrude's time is its first call's overhead plus {CRUDE_SECONDS:g} s, extrapolated from "
        "a 1 s run."
    )
    print_header(["model", "precision", "Auto chose", "variance /", "Auto s", "Crude / Auto", "ok"])
    for name in vr.zoo.names():
        problem = vr.zoo.get(name)()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vr.EstimateWarning)
            cold, warm, crude = (
                vr.estimate(*problem, method=vr.Crude(), stop=stop)
                for stop in (vr.Steps(64), vr.Steps(64), vr.Seconds(1))
            )
        relative = crude.half_width / abs(crude.value) * np.sqrt(crude.seconds / CRUDE_SECONDS)
        auto = fresh_run(name, relative)
        chose = auto["method"].partition(": ")[2] or "bounds"
        ratio = (CRUDE_SECONDS + cold.seconds - warm.seconds) / auto["seconds"]
        print_row(
            name,
            f"{relative:.1e}",
            chose,
            auto["variance_reduction"] or "-",
            auto["seconds"],
            ratio,
            auto["ok"],
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        one(*json.loads(sys.argv[2]))
    else:
        print_machine()
        for part in (headline, zoo):
            if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
                part()
