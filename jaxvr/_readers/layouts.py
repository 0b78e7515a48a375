"""The ways in which a table can hold a square matrix: as a grid, or as a list of edges."""

import functools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxvr._errors import ModelError
from jaxvr._models.edges import EdgeList
from jaxvr._readers.cells import Grid
from jaxvr._readers.margins import holds_only_words, is_total, without_titles, without_totals

_SOURCE = {"from", "source", "src", "i", "row", "origin", "start", "current", "state"}
_TARGET = {"to", "target", "dst", "dest", "destination", "j", "col", "column", "end", "next"}
_VALUE = {"p", "prob", "probability", "rate", "value", "weight", "reward", "x", "q"}
_BY_PANDAS = ["0", "1", "2"]  # its header for three columns without names


class Layout(NamedTuple):
    """One reading of a table."""

    description: str
    edges: EdgeList
    names: list[str] | None


def layouts(grid: Grid) -> list[Layout]:
    """Every reading that fits the table's shape. If none does, the likeliest one's complaint."""
    grid = without_titles(grid)
    if roles := _named_roles(grid.rows[0]):
        return [_edge_list(grid, *roles, header=True)]
    found, complaints = [], []
    for reading in _readings(_without_remarks(without_totals(grid))):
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


def is_edge_list(grid: Grid) -> bool:
    """Whether the header says so."""
    return _named_roles(without_titles(grid).rows[0]) is not None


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


def _without_remarks(grid: Grid) -> Grid:
    """A named matrix with its names on the left, and no column of words on the right."""
    tight = grid.trimmed()
    top, width = tight.rows[0], len(tight.rows[0])
    if width < 3 or not holds_only_words(tight, width - 1, 1):
        return grid
    if sorted(top[:-1]) == sorted(row[-1] for row in tight.rows[1:]):
        return tight.part(slice(None), [width - 1, *range(width - 1)])
    if sorted(top[1:-1]) == sorted(row[0] for row in tight.rows[1:]):
        return tight.part(slice(None), slice(-1))
    return grid


def _readings(grid: Grid) -> Iterator[Callable[[], Layout]]:
    tight = grid.trimmed()
    height, width, top = len(tight.rows), len(tight.rows[0]), tight.rows[0]
    side = [row[0] for row in tight.rows[1:]]
    header_words, label_words = (sum(map(tight.is_word, texts)) for texts in (top, side))
    by_pandas = top == _BY_PANDAS and height > 4 and tight.is_word(side[0])
    has_header = tight.is_word(top[-1]) or (width == 4 and not top[0]) or by_pandas
    edges = functools.partial(_edge_list, tight, width - 3, width - 2, width - 1, has_header)
    if width == 3 and holds_only_words(tight, 1, 1):
        yield edges
        return
    if height == width > 1:
        if not top[-1] and _are_names(tight, top[:-1]) and header_words > (label_words == 0):
            # R's write.table leaves out the corner cell.
            yield lambda: _matrix(tight, 1, 1, top[:-1])
            return
        same_names = _are_names(tight, top[1:]) and sorted(top[1:]) == sorted(side)
        if tight.number(top[0]) is None and (header_words > 1 or label_words or same_names):
            yield lambda: _matrix(tight, 1, 1, top[1:])
            if header_words or label_words or top[1] == "0" or width > 3:
                return
    if height == width + 1 and _are_names(tight, top):
        yield lambda: _matrix(tight, 1, 0, top)
    if width == height + 1 and _are_names(tight, [top[0], *side]):
        yield lambda: _matrix(tight, 0, 1, None)
    # A state that is never entered may leave its column blank.
    has_blank_columns = height > width != 3 and height == len(grid.rows[0])
    if not header_words and (height == width or has_blank_columns):
        yield lambda: _matrix(grid if has_blank_columns else tight, 0, 0, None)
    if width == 3 or (width == 4 and height > 1 and not top[0] and _are_names(tight, side)):
        yield edges


def _are_names(grid: Grid, texts: list[str]) -> bool:
    if not texts or not all(texts) or len(set(texts)) < len(texts):
        return False
    values = [value for value in map(grid.number, texts) if value is not None and value % 1 == 0]
    counts = len(values) == len(texts) and values == sorted(values)
    return counts or any(map(grid.is_word, texts))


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
    last = grid.rows[-1]
    has_total = is_total(grid, last) and not (last[source] and last[target])
    rows = range(header, len(grid.rows) - has_total)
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
    top = grid.rows[0]
    is_guess = header and all(top) and not _named_roles(top) and top != _BY_PANDAS
    if is_guess and {state_name(grid, top[j]) for j in (source, target)} & set(names):
        grid.value(0, value)  # it is no header, but an edge with a bad value
    _report_twins(set(ends[0]), set(ends[1]))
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


def _report_twins(sources: set[str], targets: set[str]) -> None:
    """A mistyped name makes a new state, and rates have no row sum to give that away."""
    first_seen: dict[str, str] = {}
    for name in sorted(sources | targets):
        twin = first_seen.setdefault(
            unicodedata.normalize("NFKC", name).casefold().strip(". "), name
        )
        if twin != name and any((n in sources) != (n in targets) for n in (twin, name)):
            message = f"{twin!r} and {name!r} are read as two states. Is one of them mistyped?"
            warnings.warn(message, stacklevel=2)
            return
