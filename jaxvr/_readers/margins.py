"""What people put around a table: titles, notes, totals and remarks."""

import re

from jaxvr._readers.cells import Grid

_MOST_TITLES = 40
_TOTAL = re.compile(r"(row |grand )?(totals?|sum):?", re.I)
_PROSE = re.compile(r"[^\W\d]{3}.* |:")


def without_titles(grid: Grid) -> Grid:
    """Without the lines of prose above the table and below it."""
    rows, first, last = grid.rows, _first_row(grid), len(grid.rows)
    while last > first + 2 and _is_note(grid, note := rows[last - 1]):
        if set(note) & set(rows[first]) - {""} or not _PROSE.search("".join(note)):
            break
        last -= 1
    return grid.part(slice(first, last))


def _first_row(grid: Grid) -> int:
    rows = grid.rows[: _MOST_TITLES + 1]
    width = max(sum(map(bool, row)) for row in grid.rows[:200])
    numeric = [i for i, row in enumerate(rows) if _has_number(grid, row)] or [len(rows)]
    start = next((i for i in numeric if i + 1 in numeric or i + 1 >= len(grid.rows)), numeric[0])

    def may_head(row: list[str]) -> bool:
        words = sum(map(grid.is_word, row))
        return words >= min(width, 2) or (width == 2 and words == 1 and not row[0])

    def continues(above: int, below: int) -> bool:
        """Whether a row of words lies inside a table that has begun, so is damaged data."""
        unbroken = grid.lines[below] - grid.lines[above] == below - above
        full = all(sum(map(bool, row)) == width for row in rows[above + 1 : below + 1])
        return unbroken and full and any(above < i < below for i in numeric)

    # The header is the last row of words before the numbers begin in earnest.
    if headers := [i for i in range(start) if may_head(rows[i])]:
        return next(i for i in reversed(headers) if not any(continues(h, i) for h in headers))
    return next((i for i, row in enumerate(rows) if not _is_note(grid, row)), len(rows) - 1)


def _has_number(grid: Grid, row: list[str]) -> bool:
    return any(grid.number(text) is not None for text in row)


def _is_note(grid: Grid, row: list[str]) -> bool:
    return sum(map(grid.is_word, row)) == 1 and not _has_number(grid, row)


def is_total(grid: Grid, row: list[str]) -> bool:
    """Whether the one word in a row says that it adds up the others."""
    words = list(filter(grid.is_word, row))
    return len(words) == 1 and _TOTAL.fullmatch(words[0]) is not None


def without_totals(grid: Grid) -> Grid:
    """Without a last row, or any column, that is named as a total."""
    columns = [j for j, text in enumerate(grid.rows[0]) if not _TOTAL.fullmatch(text)]
    rows = slice(-1) if len(grid.rows) > 1 and is_total(grid, grid.rows[-1]) else slice(None)
    return grid.part(rows, columns) if columns else grid


def holds_only_words(grid: Grid, column: int, first_row: int = 0) -> bool:
    cells = [row[column] for row in grid.rows[first_row:]]
    return any(map(grid.is_word, cells)) and not _has_number(grid, cells)
