"""`load` and `load_reward`: each file goes to the reader that its name or bytes call for."""

import functools
import os
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxvr._errors import ModelError, one_of
from jaxvr._models.base import cached
from jaxvr._models.edges import edges_of
from jaxvr._models.finite import FiniteChain
from jaxvr._models.rewards import TransitionReward, edge_values, state_values
from jaxvr._readers import arrays, cells, columns, explicit, workbook
from jaxvr._readers.building import chain_from
from jaxvr._readers.explicit_rewards import Origin, read_combined, read_reward
from jaxvr._readers.layouts import Layout, is_edge_list, layouts
from jaxvr._readers.text import decode, naming, read_bytes, read_text, unpacked_name

Source = str | os.PathLike
_EXPLICIT_REWARDS = (".srew", ".trew", ".rew")


def _split_sheet(path: Source) -> tuple[Path, str | None]:
    """`book.xlsx#name` means one sheet of a workbook."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be the name of a file, not {type(path).__name__}.")
    named = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(path), re.I)
    return (Path(named[1]), named[2]) if named and not os.path.exists(path) else (Path(path), None)


def _suffix(path: Path) -> str:
    return unpacked_name(path).suffix.lower()


def _contents(path: Path, sheet: str | None) -> Any:
    """An array, a sparse matrix, or a dict of grids."""
    data, suffix = read_bytes(path), _suffix(path)
    if suffix == ".npy" or data.startswith(b"\x93NUMPY"):
        return arrays.from_npy(data)
    if suffix == ".npz":
        return arrays.from_npz(data)
    if suffix in (".xls", ".ods") and not data[:1].isalnum() or suffix == ".ods":
        raise ModelError(f"{suffix} workbooks are not supported. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return workbook.from_workbook(data, sheet)
    text = decode(data)
    if suffix == ".mtx" or text.lstrip().startswith("%%"):
        return arrays.from_matrix_market(text)
    return {"": cells.from_text(text)}


def _the_one(readings: Iterable[tuple[str, Callable[[], Any]]], remedy: str) -> Any:
    """The result of the only reading that works. Notices of those that fail are dropped."""
    found, complaints = [], []
    for description, read in readings:
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            try:
                found.append((description, read(), notices))
            except ModelError as error:
                complaints.append(error)
    if len(found) > 1:
        raise ModelError(
            f"The file is ambiguous: it could be {found[0][0]} or {found[1][0]}. {remedy}"
        )
    if not found:
        raise complaints[0]
    for notice in found[0][2]:
        warnings.warn(notice.message, stacklevel=4)
    return found[0][1]


def _from_sheets(grids: dict[str, cells.Grid], read: Callable[[cells.Grid], Any]) -> Any:
    # If none can be read, the complaint about the largest is the one to show.
    by_size = sorted(grids.items(), key=lambda item: -len(item[1].rows) * len(item[1].rows[0]))
    readings = [(f"sheet {title!r}", functools.partial(read, grid)) for title, grid in by_size]
    return _the_one(readings, "Name one, as in book.xlsx#Sheet1.")


def _from_layouts(grid: cells.Grid, read: Callable[[Layout], Any]) -> Any:
    readings = [(layout.description, functools.partial(read, layout)) for layout in layouts(grid)]
    return _the_one(
        readings, "Add a header: from, to, value for an edge list, or the states' names."
    )


def load(path: Source, *, kind: str | None = None) -> FiniteChain:
    """A chain from a file: CSV, TSV, `.xlsx`, Matrix Market, `.npy`, `.npz`, or PRISM's or Storm's.

    `kind` is "dtmc" or "ctmc". It is needed only for a table of rates with no negative diagonal.
    """
    file, sheet = _split_sheet(path)
    kind = one_of("kind", kind.lower() if isinstance(kind, str) else kind, (None, "dtmc", "ctmc"))
    with naming(file):
        if _suffix(file) in (".tra", ".pexp"):
            return _load_explicit(file, kind)
        if _suffix(file) in (*_EXPLICIT_REWARDS, ".lab", ".sta"):
            raise ModelError(
                "This file describes a model's states or rewards. The model is in the .tra file."
            )
        contents = _contents(file, sheet)
        if not isinstance(contents, dict):
            return chain_from(edges_of(contents), kind)
        return _from_sheets(
            contents,
            lambda grid: _from_layouts(
                grid, lambda found: chain_from(found.edges, kind, found.names)
            ),
        )


def labels_beside(model: Path) -> Path | None:
    """The `.lab` file that goes with a `.tra`."""
    plain = unpacked_name(model).with_suffix(".lab")
    options = (plain.with_name(plain.name + packed) for packed in ("", ".gz", ".xz", ".bz2"))
    return next((option for option in options if option.is_file()), None)


def _load_explicit(path: Path, kind: str | None) -> FiniteChain:
    text, labels = read_text(path), {}
    parts = (
        [part for part in explicit.sections(text) if part[0].strip()]
        if _suffix(path) == ".pexp"
        else [(text, 1)]
    )
    read = explicit.read_transitions(parts[0][0], kind)
    for part, first in parts:
        if part.startswith("# Labels"):
            labels = explicit.read_labels(part, read.edges.n, first)
    if len(parts) == 1 and (beside := labels_beside(path)):
        with naming(beside):
            labels = explicit.read_labels(read_text(beside), read.edges.n)
    start = read.start if read.start is not None else next(iter(labels.get("init", [])), None)
    chain = chain_from(read.edges, read.kind, start=start)
    pairs = explicit.pair_codes(np.column_stack([read.edges.source, read.edges.target]))
    cached(chain, "origin", lambda: Origin(path, read.is_storm, pairs))
    return chain


def load_reward(
    path: Source | list[Source], model: FiniteChain, *, label: str | None = None
) -> Any:
    """A reward for `model`: a vector, or a `TransitionReward`. A list of files adds up.

    `label` names a label in a `.lab` file (whose states get the reward 1), a reward structure in a
    `.pexp` file, or a column of a table.
    """
    if not isinstance(model, FiniteChain):
        raise ModelError(
            "A reward file needs a finite chain. On other models a reward is a function."
        )
    parts = []
    for each in path if isinstance(path, list | tuple) and path else [path]:
        file, sheet = _split_sheet(each)  # type: ignore[arg-type]
        with naming(file):
            parts += _reward_parts(file, sheet, model, label)
    jumps = [sp.csr_array(part.F) for part in parts if isinstance(part, TransitionReward)]
    states = [part for part in parts if not isinstance(part, TransitionReward)]
    state = np.sum(states, axis=0) if states else None
    return TransitionReward(sum(jumps[1:], jumps[0]), state) if jumps else state


def _reward_parts(
    path: Path, sheet: str | None, chain: FiniteChain, label: str | None
) -> list[Any]:
    suffix, origin = _suffix(path), cached(chain, "origin", lambda: None)
    if suffix == ".pexp":
        return read_combined(read_text(path), label, chain, origin)
    if suffix in (".lab", ".tra"):
        file = path if suffix == ".lab" else labels_beside(path)
        if file is None:
            raise ModelError("There is no .lab file beside it in which to look for the label.")
        return [
            explicit.label_vector(explicit.read_labels(read_text(file), chain.n), label, chain.n)
        ]
    contents = None if suffix in _EXPLICIT_REWARDS else _contents(path, sheet)
    if isinstance(contents, dict):
        return [_from_sheets(contents, lambda grid: _reward_from_grid(grid, chain, label))]
    if label is not None:
        raise ModelError(
            f"This file has no labels, so {label!r} cannot be in it. Labels are in a .lab file."
        )
    if contents is None:
        return [read_reward(read_text(path), suffix, chain, origin)]
    if contents.shape == (chain.n, chain.n) and chain.n > 1:
        edge_values(chain.graph, contents)
        return [TransitionReward(contents if sp.issparse(contents) else contents.astype(float))]
    if sp.issparse(contents) and 1 not in contents.shape:
        raise ModelError(
            f"The reward has shape {contents.shape}, but the chain has {chain.n} states."
        )
    return [
        state_values(
            chain.graph, np.squeeze(contents.toarray() if sp.issparse(contents) else contents)
        )
    ]


def _reward_from_grid(grid: cells.Grid, chain: FiniteChain, label: str | None) -> Any:
    def on_states() -> np.ndarray:
        return state_values(chain.graph, columns.state_reward(grid, chain, label))

    def on_jumps(layout: Layout) -> TransitionReward:
        edges = layout.edges
        if layout.description != "an edge list" and edges.n != chain.n:
            raise ModelError(
                f"The reward is {edges.n} x {edges.n}, but the chain has {chain.n} states."
            )
        place = np.array(columns.positions(chain, layout.names or list(map(str, range(edges.n)))))
        pairs = np.column_stack([place[edges.source], place[edges.target]])
        if not explicit.first_of_its_kind(pairs).all():
            raise ModelError("A transition is listed twice, so its reward is ambiguous.")
        return TransitionReward(
            sp.csr_array((edges.value, tuple(pairs.T)), shape=(chain.n, chain.n))
        )

    if label is None and is_edge_list(grid):
        return _from_layouts(grid, on_jumps)
    readings: list = [("a reward for each state", on_states)]
    if label is None:
        readings.append(("a reward for each transition", lambda: _from_layouts(grid, on_jumps)))
    return _the_one(readings, "Add a header: state, reward or from, to, reward.")


def load_series(path: Source, wanted: list[str]) -> dict[str, np.ndarray]:
    """Recorded output by column name. An array file is one entry, with a run in each row."""
    file, sheet = _split_sheet(path)
    with naming(file):
        contents = _contents(file, sheet)
        if isinstance(contents, dict):
            return _from_sheets(contents, lambda grid: columns.recorded_series(grid, wanted))
        if wanted or sp.issparse(contents):
            raise ModelError(
                "Recorded output must be a table, or a dense array, which has no named columns."
            )
        return {"series": contents}
