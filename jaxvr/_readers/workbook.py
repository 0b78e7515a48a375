"""Excel workbooks as grids of cells."""

import datetime
import decimal
import io
import math
import warnings
from typing import Any

from jaxvr._errors import ModelError
from jaxvr._readers.cells import MOST_CELLS, Grid, grid_of, too_many_cells
from jaxvr._readers.text import check_archive


def from_workbook(data: bytes, sheet: str | None) -> dict[str, Grid]:
    """Each visible sheet that holds anything, or the one named."""
    import openpyxl

    check_archive(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            ]
            titles = [
                s.title
                for s in books[0].worksheets
                if s.title == sheet or (not sheet and s.sheet_state == "visible")
            ]
            sheets = {title: _sheet_rows(books[0][title], books[1][title]) for title in titles}
    except ModelError:
        raise
    except Exception as error:  # the zip and XML layers each fail in many ways
        raise ModelError(f"The workbook is damaged ({type(error).__name__}: {error}).") from None
    grids = {title: grid_of(rows) for title, rows in sheets.items() if rows}
    if not grids:
        raise ModelError(
            f"There is no {f'sheet {sheet!r}' if sheet else 'sheet'} with data. The sheets are "
            f"{books[0].sheetnames}."
        )
    return grids


def _sheet_rows(values: Any, formulas: Any) -> list[tuple[int, list[str]]]:
    rows, cells = [], 0
    for view in (values, formulas):
        view.reset_dimensions()  # the stated size may be false
    for line, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        if (cells := cells + max(len(row), 16)) > MOST_CELLS:
            raise too_many_cells()
        for column, (value, formula) in enumerate(zip(row, written, strict=True), 1):
            if value is None and isinstance(formula, str) and formula.startswith("="):
                raise ModelError(
                    f"Row {line}, column {column} is a formula with no stored value. Open the "
                    "workbook and save it."
                )
        texts = [
            "" if v is None else f"date {v}" if isinstance(v, datetime.date) else _written(v)
            for v in row
        ]
        if any(text.strip() for text in texts):
            rows.append((line, texts))
    return rows


def _written(value: Any) -> str:
    # A true number has no marks to guess at, so it is written in a form that has none.
    if isinstance(value, float) and math.isfinite(value):
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return (
            str(int(value))
            if value.is_integer()
            else f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        )
    return str(int(value) if isinstance(value, bool) else value)
