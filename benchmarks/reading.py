"""Time and memory to load a long trace and a large edge list, each in a process of its own.

    python benchmarks/reading.py

The times leave out importing jaxvr. The memory is the whole process's peak, with JAX in it.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
from common import print_header, print_machine, print_row
from pyarrow import csv

import jaxvr as vr
from jaxvr._readers.recorded import Request, load_series

TRACE_ROWS, EDGES, SUCCESSORS = 5_000_000, 2_000_000, 10


def trace() -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {
        "time": random.exponential(1, TRACE_ROWS).cumsum(),
        "wait": random.exponential(2, TRACE_ROWS),
        "queue": random.poisson(3, TRACE_ROWS),
    }


def edges(prefix: str = "") -> dict[str, np.ndarray]:
    random, states = np.random.default_rng(0), EDGES // SUCCESSORS
    gaps = random.integers(1, states // SUCCESSORS, (states, SUCCESSORS))
    targets = (np.arange(states)[:, None] + gaps.cumsum(axis=1)) % states
    names = np.char.add(prefix, np.arange(states).astype(str)) if prefix else np.arange(states)
    return {
        "from": np.repeat(names, SUCCESSORS),
        "to": names[targets.ravel()],
        "probability": random.dirichlet(np.full(SUCCESSORS, 2.0), states).ravel(),
    }


FILES = {
    "trace": trace,
    "edge list": edges,
    "edge list with quoted names": lambda: edges("state "),
}


def write(name: str, file: Path) -> None:
    csv.write_csv(pa.table(FILES[name]()), file)


def measure(name: str, file: Path) -> None:
    """Load the file, check it against what was written, and print the figures as JSON."""
    load = vr.load  # imports JAX
    warnings.simplefilter("ignore", UserWarning)
    started, started_cpu = time.perf_counter(), time.process_time()
    found = load_series(file, Request()) if name == "trace" else load(file)
    wall, cpu = time.perf_counter() - started, time.process_time() - started_cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else peak * 1024

    truth = FILES[name]()
    if name == "trace":
        np.testing.assert_array_equal(found["wait"][0].values, truth["wait"])
    else:
        np.testing.assert_allclose(np.sort(found.probability), np.sort(truth["probability"]))
    print(json.dumps([len(next(iter(truth.values()))), wall, cpu, peak_bytes / 1e9]))


def in_own_process(step: str, name: str, file: Path) -> str:
    command = [sys.executable, __file__, f"--{step}", name, str(file)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    print_machine()
    print_header(["File", "Rows", "MB", "Seconds", "CPU seconds", "Peak GB"])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "table.csv"
        for name in FILES:
            # A child starts with its parent's peak, so the parent must stay small.
            in_own_process("write", name, file)
            rows, *figures = json.loads(in_own_process("measure", name, file))
            print_row(name, f"{rows:,}", file.stat().st_size / 1e6, *figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for step in ("--write", "--measure"):
        parser.add_argument(step, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        write(options.write[0], Path(options.write[1]))
    elif options.measure:
        measure(options.measure[0], Path(options.measure[1]))
    else:
        main()
