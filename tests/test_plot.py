import dataclasses
import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxvr as vr


@pytest.mark.parametrize("span", [1.5, 9, 11, 30, 99, 101, 1e6])
@pytest.mark.parametrize("first", [2048, 1_234_567])
def test_the_convergence_plots_labels_do_not_overprint(first, span):
    steps = np.geomspace(first, first * span, 6)
    result = vr.analyse(np.random.default_rng(0).normal(size=2000))
    result = dataclasses.replace(result, history=np.c_[steps, np.ones(6), steps**-0.5])
    ax = Figure(figsize=(5, 3)).add_subplot()
    vr.plot.convergence(result, ax=ax).draw_without_rendering()
    low, high = ax.get_xlim()
    shown = [
        label
        for label in ax.get_xticklabels(which="both")
        if label.get_text() and low <= label.get_position()[0] <= high
    ]
    boxes = [label.get_window_extent().padded(2) for label in shown]
    assert len(boxes) >= 2
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
