"""Tables that hold columns of numbers: state rewards, and recorded output."""

import re
from typing import NamedTuple

import numpy as np

from jaxvr._errors import ModelError, suggestion
from jaxvr._models.finite import FiniteChain
from jaxvr._readers.cells import Grid
from jaxvr._readers.layouts import state_name
from jaxvr._readers.margins import holds_only_words, is_total, without_titles

_NOT_OUTPUT = {"t", "time", "step", "index", "iteration", "id", "date", "timestamp"}


class Columns(NamedTuple):
    """A table below its header. Columns without a name have their position for one."""

    body: Grid
    names: list[str]
    has_header: bool

    @classmethod
    def of(cls, grid: Grid) -> "Columns":
        grid = without_titles(grid).trimmed()
        top, width = grid.rows[0], len(grid.rows[0])
        below = grid.rows[1:3]
        numeric = [
            j for j in range(width) if below and all(not grid.is_word(row[j]) for row in below)
        ]
        by_pandas = top == ["", *map(str, range(width - 1))] or (
            width > 2 and top == list(map(str, range(width)))
        )
        if not below or not (
            by_pandas
            or any(grid.is_word(top[j]) for j in numeric)
            or all(map(grid.is_word, filter(None, top)))
        ):
            return cls(grid, [f"column {j + 1}" for j in range(width)], False)
        body = grid.part(slice(1, None))
        if not top[-1] and all(top[:-1]) and cls(body, top, True).counts(0):
            top = ["", *top[:-1]]  # R's write.table leaves out the corner cell
        return cls(body, [name or f"column {j + 1}" for j, name in enumerate(top)], True)

    def counts(self, column: int) -> bool:
        """Whether a column only numbers the rows."""
        values = [self.body.number(row[column]) for row in self.body.rows]
        return values[0] in (0, 1) and values == [values[0] + i for i in range(len(values))]  # type: ignore[operator]

    def values(self, column: int, blank: float | None) -> np.ndarray:
        return np.array([self.body.value(i, column, blank) for i in range(len(self.body.rows))])

    def pick(self, candidates: list[int], name: str) -> int:
        found = [j for j in candidates if self.names[j].casefold() == name.casefold()]
        if len(found) != 1:
            problem = "several columns" if found else "no column"
            raise ModelError(
                f"The table has {problem} "
                f"{name!r}.{suggestion(name, [self.names[j] for j in candidates]) * (not found)}"
            )
        return found[0]

    def with_states_first(self, chain: FiniteChain) -> "Columns":
        """Without a total below, and without any column of words but the states' names."""
        body = self.body
        if len(body.rows) == chain.n + 1 and is_total(body, body.rows[-1]):
            body = body.part(slice(-1))
        everything = range(len(self.names))
        words = [j for j in everything if holds_only_words(body, j)]
        keys = [j for j in words if {row[j] for row in body.rows} == set(chain.names or ())]
        order = keys[:1] + [j for j in everything if j not in words]
        if not keys or len(order) < 2:
            return self._replace(body=body)
        return Columns(
            body.part(slice(None), order), [self.names[j] for j in order], self.has_header
        )

    def rejoined(self) -> "Columns":
        """One column whose decimal commas were taken for delimiters, put together again."""
        rows = self.body.rows
        if self.body.delimiter != "," or len(self.names) != 2:
            return self
        if not all(re.fullmatch(r"-?\d+", a) and re.fullmatch(r"\d*", b) for a, b in rows):
            return self
        if self.has_header and self.names[1] == "column 2":
            joined = [[f"{a}.{b}"] for a, b in rows]
            return Columns(Grid(joined, self.body.lines), self.names[:1], True)
        if not self.has_header:
            raise ModelError(
                f"Line {self.body.lines[0]} could be two columns, or one number with a decimal "
                "comma. Add a header line that names each column."
            )
        return self


def state_reward(grid: Grid, chain: FiniteChain, label: str | None) -> np.ndarray:
    """From a column, with or without the states beside it, or from a single row."""
    tight = without_titles(grid).trimmed()
    if len(tight.rows) <= 2 < len(tight.rows[0]) >= chain.n or (
        len(tight.rows) == 1 and chain.n > 1
    ):
        turned = [list(column) for column in zip(*tight.rows, strict=True)]
        grid = Grid(turned, tight.lines[-1:] * len(turned), tight.decimal)
    table = Columns.of(grid).with_states_first(chain)
    if len(table.names) > 1 and not (
        table.counts(0) and (not table.has_header or table.names[1] != "column 2")
    ):
        table = table.rejoined()
    columns, order = list(range(len(table.names))), None
    for j in columns[:-1][:2]:
        names = [state_name(table.body, row[j]) for row in table.body.rows]
        is_key = any(map(table.body.is_word, names)) or table.names[j].lower() == "state"
        if not (is_key or table.counts(j) or (j == 0 and label is None and len(columns) == 2)):
            break
        if order is None or is_key:
            order = names
        if label is None or table.names[j].casefold() != label.casefold():
            columns.remove(j)
        if is_key:
            break
    if label is None and len(columns) > 1:
        raise ModelError(
            f"Choose a column with label= (--label): {', '.join(table.names[j] for j in columns)}."
        )
    values = table.values(columns[0] if label is None else table.pick(columns, label), 0.0)
    if order is None:
        return values
    reward, places = np.zeros(chain.n), positions(chain, order)
    if sorted(places) != list(range(chain.n)):
        state = int(np.argmax(np.bincount(places, minlength=chain.n) != 1))
        raise ModelError(
            f"State {chain.graph.name(state)} must be listed once, but is listed "
            f"{places.count(state)} times."
        )
    reward[places] = values
    return reward


def positions(chain: FiniteChain, names: list[str]) -> list[int]:
    """The states that a file means: by the chain's names, or else by number."""
    systems = [[str(i + base) for i in range(chain.n)] for base in (0, 1)]
    if len(set(names)) < chain.n and "0" not in names and str(chain.n) not in names:
        systems.pop()
    for known in filter(None, (chain.names, *systems)):
        place = {name: i for i, name in enumerate(known)}
        if all(name in place for name in names):
            return [place[name] for name in names]
    known = chain.names or systems[0]
    stray = next(name for name in names if name not in known)
    hint = (
        suggestion(stray, known) if chain.names else f" Its states are numbered 0 to {chain.n - 1}."
    )
    raise ModelError(f"The chain has no state {stray!r}.{hint}")


def recorded_series(grid: Grid, wanted: list[str]) -> dict[str, np.ndarray]:
    """The `wanted` columns, or else every column of numbers that is not an index or a clock."""
    table = Columns.of(grid)
    if len(table.body.rows) == 1 and not table.has_header:
        return {"series": np.array([table.body.value(0, j, None) for j in range(len(table.names))])}
    if not table.counts(0):
        table = table.rejoined()
    everything = list(range(len(table.names)))
    chosen = [table.pick(everything, name) for name in wanted]
    if not chosen:
        numeric = [
            j
            for j in everything
            if not all(table.body.number(row[j]) is None for row in table.body.rows[:50])
        ]
        chosen = [
            j for j in numeric if table.names[j].lower() not in _NOT_OUTPUT and not table.counts(j)
        ] or numeric[-1:]
    if not chosen or len({table.names[j] for j in chosen}) < len(set(chosen)):
        raise ModelError(
            "The table needs a column of numbers, and a different name for each column."
        )
    return {table.names[j]: table.values(j, None) for j in chosen}
