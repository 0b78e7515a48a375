"""The ways in which a table can hold a square matrix: as a grid, or as a list of edges."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvr._errors import ModelError
from jaxvr._io.cells import Grid
from jaxvr._models.edges import EdgeList

_SOURCE = {"from", "source", "src", "i", "row", "origin", "start", "current", "state"}
_TARGET = {"to", "target", "dst", "dest", "destination", "j", "col", "column", "end", "next"}
_VALUE = {"p", "prob", "probability", "rate", "value", "weight", "reward", "x", "q"}
_TOTAL = {"total", "totals", "sum", "row sum", "row total"}


class Layout(NamedTuple):
    """One reading of a table."""

    description: str
    edges: EdgeList
    names: list[str] | None


def layouts(grid: Grid) -> list[Layout]:
    """Every reading that fits the table's shape. If none does, the likeliest one's complaint."""
    grid = grid.without_titles()
    if roles := _named_roles(grid.rows[0]):
        return [_edge_list(grid, *roles, header=True)]
    found, complaints = [], []
    for reading in _readings(_without_totals(grid)):
        try:
            found.append(reading())
        except ModelError as error:
            complaints.append(error)
    if found:
        return found
    height, width = len(grid.rows), len(grid.trimmed().rows[0])
    raise (
        complaints[0]
        if complaints
        else ModelError(
            f"The table has {height} rows and {width} columns, so it is neither a square matrix, "
            "with or without state names, nor an edge list with the columns from, to and value."
        )
    )


def _word(text: str) -> str:
    return re.sub(r"[\s_.-]*state[\s_.-]*(?=\w)|(?<=\w)[\s_.-]*state$", "", text.lower())


def _named_roles(header: list[str]) -> tuple[int, int, int] | None:
    words = list(map(_word, header))
    source, target = (
        [j for j, word in enumerate(words) if word in names] for names in (_SOURCE, _TARGET)
    )
    if len(source) != 1 or len(target) != 1:
        return None
    others = [
        j
        for j, word in enumerate(words)
        if word and j not in source + target and not word.startswith("unnamed")
    ]
    values = [j for j in others if words[j] in _VALUE] or others
    return (source[0], target[0], values[0]) if len(values) == 1 else None


def _without_totals(grid: Grid) -> Grid:
    header = [text.lower() for text in grid.rows[0]]
    last_label = next(filter(None, grid.rows[-1])).lower()
    columns = [j for j, text in enumerate(header) if text not in _TOTAL]
    rows = slice(-1) if last_label in _TOTAL and len(grid.rows) > 1 else slice(None)
    return grid.part(rows, columns) if columns else grid


def _readings(grid: Grid) -> Iterator:
    tight = grid.trimmed()
    height, width, top = len(tight.rows), len(tight.rows[0]), tight.rows[0]
    header_words = sum(map(tight.is_word, top))
    label_words = sum(tight.is_word(row[0]) for row in tight.rows[1:])
    side = [row[0] for row in tight.rows[1:]]

    def are_names(texts: list[str]) -> bool:
        values = [tight.number(text) for text in texts]
        counts = all(v is not None and v % 1 == 0 for v in values) and values == sorted(values)  # type: ignore[type-var]
        return (
            bool(texts)
            and all(texts)
            and len(set(texts)) == len(texts)
            and (counts or any(map(tight.is_word, texts)))
        )

    if height == width > 1:
        if not top[-1] and are_names(top[:-1]) and header_words > (label_words == 0):
            # R's write.table leaves out the corner cell.
            yield lambda: _matrix(tight, 1, 1, top[:-1])
            return
        corner_is_free = tight.number(top[0]) is None
        if corner_is_free and (
            header_words > 1
            or label_words
            or (are_names(top[1:]) and sorted(top[1:]) == sorted(side))
        ):
            is_edge_list = width == 3 and all(tight.is_word(row[1]) for row in tight.rows[1:])
            if not is_edge_list:
                yield lambda: _matrix(tight, 1, 1, top[1:])
                if header_words or label_words or top[1] == "0" or width > 3:
                    return
    if height == width + 1 and are_names(top):
        yield lambda: _matrix(tight, 1, 0, top)
    if width == height + 1 and are_names([top[0], *side]):
        yield lambda: _matrix(tight, 0, 1, None)
    if not header_words and (
        height == width or (height > width != 3 and height == len(grid.rows[0]))
    ):
        # A state that is never entered may leave its column blank.
        yield lambda: _matrix(tight if height == width else grid, 0, 0, None)
    header = (
        tight.is_word(top[-1])
        or (width == 4 and not top[0])
        or top == ["0", "1", "2"]
        and height > 4
        and tight.is_word(side[0])
    )
    if width == 3 or (width == 4 and height > 1 and not top[0] and are_names(side)):
        yield lambda: _edge_list(tight, width - 3, width - 2, width - 1, header)


def _matrix(grid: Grid, first_row: int, first_column: int, header: list[str] | None) -> Layout:
    n = len(grid.rows) - first_row
    labels = [row[0] for row in grid.rows[first_row:]] if first_column else None
    values = np.array(
        [[grid.value(first_row + i, first_column + j) for j in range(n)] for i in range(n)]
    )
    for side in filter(None, (labels, header)):
        if "" in side or len(set(side)) < n:
            twice = next(name for name in side if not name or side.count(name) > 1)
            raise ModelError(f"The state name {twice!r} is {'repeated' if twice else 'missing'}.")
    if labels and header:
        values = values[:, _column_order(labels, header)]
    names = (
        header
        if labels and header and _is_counting(labels) and not _is_counting(header)
        else labels
    ) or header
    source, target = np.nonzero(values)
    plain = (
        names is None
        or names == list(map(str, range(n)))
        or (_is_counting(names) and not names[0].isdigit())
    )
    what = "a matrix" + " with state names" * (names is not None)
    return Layout(
        what, EdgeList(source, target, values[source, target], n), None if plain else names
    )


def _is_counting(names: list[str]) -> bool:
    """Whether these are only the positions that R and pandas write."""
    digits = [re.sub(r"^[VX]", "", name) for name in names]
    return any(digits == list(map(str, range(base, base + len(names)))) for base in (0, 1))


def _column_order(labels: list[str], header: list[str]) -> list[int]:
    def as_r_writes_it(name: str) -> str:
        return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.", name) else f"X{name}")

    for change in (str, str.casefold, as_r_writes_it):
        place = {change(name): j for j, name in enumerate(header)}
        if len(place) == len(header) and sorted(map(change, labels)) == sorted(place):
            return [place[change(name)] for name in labels]
    if _is_counting(header) or _is_counting(labels):
        return list(range(len(header)))
    raise ModelError(
        f"The rows and columns name different states, such as {min(set(labels) ^ set(header))!r}."
    )


def state_name(grid: Grid, text: str) -> str:
    """A cell as a state's name. A whole number is one name however it is spelled."""
    value = None if re.fullmatch(r"0\d+", text) else grid.number(text)
    return str(int(value)) if value is not None and value % 1 == 0 else text


def _edge_list(grid: Grid, source: int, target: int, value: int, header: bool) -> Layout:
    rows = range(header, len(grid.rows))
    ends = [[state_name(grid, grid.rows[i][j]) for i in rows] for j in (source, target)]
    for i, *pair in zip(rows, *ends, strict=True):
        if not all(pair) or not (
            header or all(name.isdecimal() or grid.is_word(name) for name in pair)
        ):
            raise ModelError(
                f"Line {grid.lines[i]} should name two states and a value, if this is an edge list."
            )
    values = np.array([grid.value(i, value) for i in rows])
    names = list(dict.fromkeys(ends[0] + ends[1]))
    if not names or (
        not header and len(rows) == 3 and (not values.all() or set(ends[1]) - set(ends[0]))
    ):
        raise ModelError("The table is not a whole edge list: every state needs a way out.")
    if all(re.fullmatch(r"-?\d{1,18}", name, re.ASCII) for name in names):
        names.sort(key=int)
    place = {name: i for i, name in enumerate(names)}
    sources, targets = (np.array([place[name] for name in side]) for side in ends)
    edges = EdgeList(sources, targets, values, len(names))
    return Layout(
        "an edge list", edges, None if names == list(map(str, range(len(names)))) else names
    )
