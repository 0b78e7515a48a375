"""How often nominal 95% intervals cover: `coverage.py [--seeds N] [WORD ...]`.

Over 1,000 seeds, 93% to 97% of a row's `ok` results should cover. A row that does not is run again
on the next 10,000, and that figure counts. An array's row gives the range over its numbers.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import time
import warnings
from typing import Any

import numpy as np

_CHUNK = 25


def _settle_in(counter: Any) -> None:
    """Each worker keeps to one core, where small runs waste the least."""
    with counter.get_lock():
        counter.value += 1
        if hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, {cores[counter.value % len(cores)]})


@functools.lru_cache(1)
def _case(name: str) -> Any:
    from coverage_rows import rows

    return rows()[name]()


def _count(name: str, seeds: range) -> tuple[Any, int]:
    """How many `ok` results cover, for each number of the answer, and how many there are."""
    warnings.simplefilter("ignore")
    run, truth = _case(name)
    trusted = [result for result in map(run, seeds) if result.ok]
    return sum((r.interval[0] <= truth) & (truth <= r.interval[1]) for r in trusted), len(trusted)


def main() -> int:
    from common import print_header, print_machine, print_row
    from coverage_rows import rows

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--once", action="store_true", help="do not rerun rows that fall outside")
    options, context, outside = parser.parse_args(), multiprocessing.get_context("spawn"), 0
    print_machine()
    print_header(["case", "seeds", "cover", "flagged", "seconds"])
    with context.Pool(initializer=_settle_in, initargs=(context.Value("i", 0),)) as pool:
        for name in rows():
            if options.words and not any(word in name for word in options.words):
                continue
            for seeds in (range(options.seeds), range(options.seeds, 11 * options.seeds)):
                started = time.perf_counter()
                chunks = [(name, seeds[i : i + _CHUNK]) for i in range(0, len(seeds), _CHUNK)]
                hits, trusted = map(sum, zip(*pool.starmap(_count, chunks, 1), strict=True))
                least, most = np.min(hits) / max(trusted, 1), np.max(hits) / max(trusted, 1)
                covered = f"{least:.1%}" + f" to {most:.1%}" * (np.size(hits) > 1)
                flagged, seconds = f"{1 - trusted / len(seeds):.1%}", time.perf_counter() - started
                print_row(name, len(seeds), covered, flagged, seconds)
                if (holds := least >= 0.93 and most <= 0.97) or options.once:
                    break
            outside += not holds
    return 1 if outside else 0


if __name__ == "__main__":
    sys.exit(main())
