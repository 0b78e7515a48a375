"""`analyse`: output analysis of data from elsewhere."""

import time
from typing import Any

from jaxvr._analysis.base import Analysis
from jaxvr._analysis.batch_means import BatchMeans
from jaxvr._analysis.replications import Replications
from jaxvr._analysis.series import as_runs
from jaxvr._errors import ModelError, confidence_level
from jaxvr._methods.base import describe
from jaxvr._storage.result import Estimate, announce, from_reading

_MANY_SERIES = 10


def analyse(series: Any, *, analysis: Analysis | None = None, confidence: float = 0.95) -> Estimate:
    """The steady-state mean of recorded output, with an interval that allows for correlation.

    Args:
        series: one sequence, a list or array with one independent run in each row, or a pandas
            frame with one in each column. Runs may differ in length.
        analysis: by default `BatchMeans`, or `Replications` from 10 runs on. MSER finds the warm-
            up.
        confidence: the level of the interval.

    Example:
        `vr.analyse(waits, analysis=vr.BatchMeans(20))`
    """
    started, data, level = time.perf_counter(), as_runs(series), confidence_level(confidence)
    if analysis is None:
        analysis = Replications() if len(data) >= _MANY_SERIES else BatchMeans()
    if not isinstance(analysis, Analysis):
        raise ModelError(f"analysis must be one such as vr.BatchMeans(), not {analysis!r}.")
    reading = analysis.of_series(data, level)
    made = {
        "confidence": level,
        "method": "",
        "analysis": describe(analysis),
        "replications": len(data),
    }
    return announce(
        from_reading(
            reading, steps=sum(map(len, data)), seconds=time.perf_counter() - started, **made
        )
    )
