"""`Auto` at 1e-6 beside Storm's sound mode, on the same chains: `solvers.py [WORD ...]`.

Each side has a fresh process and is given the chain, so neither time holds building it. jaxvr's
holds its compilation. Storm is stopped once it is plainly the slower.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import storm
from common import print_header, print_machine, print_row

import jaxvr as vr

ALLOWANCE = 1.5  # seconds
_SIZES = {
    ("cluster/cluster.sm", 'S=? ["premium"]'): ["N=8", "N=16", "N=64", "N=128"],
    ("erlangen/erlangen.prism", 'R{"thru_high"}=? [S]'): ["size1=4,size2=2", "size1=40,size2=10"],
    ("fms/fms.sm", 'R{"productivity"}=? [S]'): ["n=3", "n=5"],
    ("kanban/kanban.sm", 'R{"throughput"}=? [S]'): ["t=2", "t=3", "t=4"],
    ("mapk_cascade/mapk_cascade.sm", 'R{"activated"}=? [S]'): ["N=2", "N=3", "N=4"],
    ("polling/poll7.sm", "S=? [s1=1 & !(s=1 & a=1)]"): [""],
    ("polling/poll10.sm", "S=? [s1=1 & !(s=1 & a=1)]"): [""],
    ("polling/poll15.sm", "S=? [s1=1 & !(s=1 & a=1)]"): [""],
    ("tandem/tandem.sm", 'R{"customers"}=? [S]'): ["c=31", "c=127", "c=511"],
}
CASES = [storm.Case(file, size, asked) for (file, asked), sizes in _SIZES.items() for size in sizes]


def export(case: storm.Case, file: Path) -> float:
    started = time.perf_counter()
    model, asked = storm.built(case)
    building = time.perf_counter() - started
    np.savez(file, **storm.as_arrays(model, asked))
    return building


def ours(file: Path) -> tuple[int, vr.Estimate, float]:
    with np.load(file) as stored:
        reward = stored["reward"]
        edges = (stored["source"], stored["target"], stored["rate"])
    chain = vr.ContinuousChain.from_edges(*edges, len(reward))
    started = time.perf_counter()
    found = vr.estimate(chain, reward, stop=vr.Precision(1e-6))
    return chain.n, found, time.perf_counter() - started


def theirs(case: storm.Case) -> tuple[float, float]:
    return storm.solved(*storm.built(case))


def main(words: list[str]) -> int:
    print_machine()
    print_header(["chain", "states", "Storm s", "jaxvr s", "ok", "relative gap"])
    slower = 0
    for case in CASES:
        if words and not any(word in str(case) for word in words):
            continue
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "chain.npz"
            building = storm.in_a_fresh_process(export, case, file)
            states, found, seconds = storm.in_a_fresh_process(ours, file)
        patience = 2 * seconds + 3
        peer = storm.in_a_fresh_process(theirs, case, seconds=patience + 2 * building + 5)
        if peer is None:
            print_row(str(case), states, f"over {patience:.0f}", seconds, found.ok, "")
            continue
        print_row(str(case), states, peer[1], seconds, found.ok, f"{found.value / peer[0] - 1:.0e}")
        slower += seconds > peer[1] + ALLOWANCE or not found.ok
    return 1 if slower else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
