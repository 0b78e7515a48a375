"""`jaxvr analyse`: from a file's columns to series, and from those to estimates."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxvr as vr
from jaxvr._analysis.event_log import common_width, time_averages
from jaxvr._readers.recorded import Request, Run, load_series
from jaxvr._readers.text import naming

_MANY = 10  # runs, and observations in each, from which the runs' means are analysed


def series_in(options: argparse.Namespace) -> dict[str, list[np.ndarray]]:
    """Each quantity's runs, weighted by time if the file's clock is named."""
    request = Request(options.column, options.runs, options.runs_in_rows, options.time)
    found = load_series(options.file, request)
    with naming(Path(options.file)):
        return {name: _weighted(runs) for name, runs in found.items()}


def _weighted(runs: list[Run]) -> list[np.ndarray]:
    if runs[0].times is None:
        return [run.values for run in runs]
    width = common_width([run.times for run in runs]) if len(runs) > 1 else None
    return [time_averages(run.values, run.times, width) for run in runs]


def estimate_of(runs: list[np.ndarray], options: argparse.Namespace) -> vr.Estimate:
    many = min(len(runs), *map(len, runs)) >= _MANY and options.batches is None
    analysis: Any = (
        vr.Replications(options.warmup)
        if many
        else vr.BatchMeans(options.batches, warmup=options.warmup)
    )
    data = runs[0] if len(runs) == 1 else runs
    with naming(Path(options.file)):
        return vr.analyse(data, analysis=analysis, confidence=options.confidence)
