"""Several estimates from the same paths, which print as a table."""

from jaxvr._storage import tables
from jaxvr._storage.result import Estimate


class Estimates(dict[str, Estimate]):
    """`cells` has the row and the column of each."""

    def __init__(self, found: dict[str, Estimate], cells: dict[str, tuple[str, str]]) -> None:
        super().__init__(found)
        self.cells = cells

    def _rows(self) -> list[tables.Row]:
        rows: dict[str, tables.Row] = {}
        for name, found in self.items():
            station, measure = self.cells.get(name, ("", name))
            for part, text in enumerate(found._lines()):
                row = rows.setdefault(f"{measure} {part}", {"measure": measure})
                row[station or "all"] = text + " NOT OK" * (not found.ok)
        return list(rows.values())

    def __repr__(self) -> str:
        doubts = dict.fromkeys(each for found in self.values() for each in found.warnings)
        return "\n".join([tables.as_text(self._rows()), *(f"NOT OK: {each}" for each in doubts)])

    def _repr_html_(self) -> str:
        return tables.as_html(self._rows())
