"""Several estimates from the same paths, which print as a table."""

from jaxvr._networks.measures import USUAL
from jaxvr._storage import tables
from jaxvr._storage.result import Estimate


class Estimates(dict[str, Estimate]):
    """`cells` has the row and the column of each."""

    def __init__(self, found: dict[str, Estimate], cells: dict[str, tuple[str, str]]) -> None:
        super().__init__(found)
        self.cells, self._order = cells, {what: place for place, what in enumerate(USUAL)}

    def _rows(self) -> list[tables.Row]:
        rows: dict[str, tables.Row] = {}
        for name, found in self.items():
            station, measure = self.cells.get(name, ("", name))
            for part, value, _, low, high in found._numbers():
                label = f"{measure} {part}".strip()
                text = tables.with_limits(value, low, high) + " NOT OK" * (not found.ok)
                rows.setdefault(label, {"measure": label})[station or "all"] = text
        usual = sorted(rows, key=lambda label: self._order.get(label.split()[0], len(rows)))
        return [rows[label] for label in usual]

    def __repr__(self) -> str:
        doubts = dict.fromkeys(each for found in self.values() for each in found.warnings)
        how = str(next(iter(self.values()))).splitlines()
        level = [line for line in how if "% confidence" in line][:1]
        return "\n".join(
            [tables.as_text(self._rows()), *level, *(f"NOT OK: {each}" for each in doubts)]
        )

    def _repr_html_(self) -> str:
        return tables.as_html(self._rows())
