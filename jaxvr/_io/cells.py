"""Spreadsheet-like files as rows of text cells, and those cells as numbers."""

import csv
import dataclasses
import datetime
import decimal
import io
import math
import re
import unicodedata
import warnings
from collections import Counter
from typing import Any

from jaxvr._errors import ModelError
from jaxvr._io.text import check_archive

MOST_CELLS = 2**24
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NOT_FINITE = {
    "nan",
    "na",
    "n/a",
    "#n/a",
    "inf",
    "-inf",
    "#div/0!",
    "#value!",
    "#ref!",
    "#name?",
    "#num!",
}
_INVISIBLE = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2044": "/", "\u200b": None, "\u200e": None, "\u200f": None}
)


@dataclasses.dataclass
class Grid:
    """The rows that hold anything, padded to one width, with their line numbers."""

    rows: list[list[str]]
    lines: list[int]
    decimal: str = "."
    delimiter: str = ""

    def number(self, text: str) -> float | None:
        """A cell's value: a decimal, a fraction or a percentage. None if it is blank or a word."""
        if self.decimal == "." and _PLAIN.fullmatch(text):
            return float(text)
        if text.lower() in _NOT_FINITE:
            return math.nan
        if mixed := re.fullmatch(r"(\d+) (\d+ ?/ ?\d+)", text, re.ASCII):
            return float(mixed[1]) + (self.number(mixed[2]) or math.nan)
        bare = _bare(text)
        parts = [self._decimal(part) for part in bare.removesuffix("%").split("/")]
        if None in parts or len(parts) > 2:
            return None
        top, bottom = [*parts, 1.0][:2]
        return (top / bottom if top is not None and bottom else math.nan) / (
            100 if bare.endswith("%") else 1
        )

    def _decimal(self, text: str) -> float | None:
        group = "," if self.decimal == "." else "."
        whole, mark, rest = text.partition(self.decimal)
        if _GROUPED[group].fullmatch(whole):
            whole = whole.replace(group, "")
        plain = whole + "." * bool(mark) + rest
        return float(plain) if group not in whole + rest and _PLAIN.fullmatch(plain) else None

    def value(self, row: int, column: int, blank: float | None = 0.0) -> float:
        """A cell that must be a finite number."""
        text = self.rows[row][column]
        found = blank if text in ("", "-") else self.number(text)
        if found is None or not math.isfinite(found):
            what = f"holds {text[:40]!r}, which is not a finite number" if text else "is empty"
            raise ModelError(f"Line {self.lines[row]}, column {column + 1} {what}.")
        return found

    def is_word(self, text: str) -> bool:
        return text not in ("", "-") and self.number(text) is None

    def part(self, rows: slice, columns: Any = slice(None)) -> "Grid":
        kept = range(len(self.rows[0]))[columns] if isinstance(columns, slice) else columns
        cut = [[row[j] for j in kept] for row in self.rows[rows]]
        return dataclasses.replace(self, rows=cut, lines=self.lines[rows])

    def without_titles(self) -> "Grid":
        """Without the lines of prose above the table and below it."""

        def words(row: list[str]) -> int:
            return sum(map(self.is_word, row))

        def numbers(row: list[str]) -> int:
            return sum(self.number(text) is not None for text in row)

        def is_note(row: list[str]) -> bool:
            return words(row) == 1 and not numbers(row)

        rows, first = self.rows, 0
        width = max(sum(map(bool, row)) for row in rows[:200])
        numeric = [i for i, row in enumerate(rows[:40]) if numbers(row)] or [len(rows)]
        # The header is the last row of words before the numbers begin in earnest.
        start = next((i for i in numeric if i + 1 in numeric or i + 1 >= len(rows)), numeric[0])
        headers = [
            i
            for i in range(min(start, 40))
            if words(rows[i]) > (width > 2) or (width == 2 and words(rows[i]) and not rows[i][0])
        ]
        if width == 2:
            headers = [i for i in headers if words(rows[i]) == 2 or not rows[i][0]]
        if headers:
            first = headers[-1]
        else:
            while first < len(rows) - 1 and is_note(rows[first]):
                first += 1
        last = len(rows)
        while (
            last > first + 2
            and is_note(rows[last - 1])
            and not set(rows[last - 1]) & set(rows[first]) - {""}
        ):
            if not re.search(r"[^\W\d]{3}.* |:", "".join(rows[last - 1])):
                break
            last -= 1
        return self.part(slice(first, last))

    def trimmed(self) -> "Grid":
        """Without empty columns."""
        return self.part(
            slice(None), [j for j in range(len(self.rows[0])) if any(row[j] for row in self.rows)]
        )


def _bare(text: str) -> str:
    """A numeric cell without the marks that spreadsheets put around and inside numbers."""
    text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    text = re.sub(r'^="(.*)"$|^\'(.*)$|^=([-\d./ ]+)$', lambda m: m[1] or m[2] or m[3] or "", text)
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))|\s*(?=[%/])|(?<=/)\s*", "", text)
    return re.sub(r"^\((.*)\)$", r"-\1", text)


def _grid(numbered: list[tuple[int, list[str]]], delimiter: str = "") -> Grid:
    tidy = (
        (line, [unicodedata.normalize("NFC", cell).strip().strip("\u200b") for cell in row])
        for line, row in numbered
    )
    kept = [(line, row) for line, row in tidy if any(row)]
    if not kept:
        raise ModelError("The file holds no data.")
    width = max(len(row) for _, row in kept)
    if width * len(kept) > MOST_CELLS:
        raise _too_many_cells()
    return Grid(
        [row + [""] * (width - len(row)) for _, row in kept],
        [line for line, _ in kept],
        ".",
        delimiter,
    )


def _too_many_cells() -> ModelError:
    return ModelError(
        f"The table has more than the limit of {MOST_CELLS:,} cells. Use Matrix Market or .npz."
    )


def from_text(text: str) -> Grid:
    """CSV, TSV or columns parted by spaces."""
    lines = ["" if re.match(r"\s*#(\s|#|$)", line) else line for line in text.split("\n")]
    if hint := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.I):
        lines[0] = ""
    delimiter = (
        hint[1]
        if hint and hint[1] != '"'
        else _delimiter([line for line in lines if line.strip()][-200:])
    )
    if (text.count(delimiter) if delimiter != " " else 0) + len(lines) > MOST_CELLS:
        raise _too_many_cells()
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    try:
        grid = _grid([(reader.line_num, row) for row in reader], delimiter)
    except csv.Error as error:
        raise ModelError(
            f"Line {reader.line_num} cannot be read ({error}). Check its quotes."
        ) from None
    grid.decimal = _decimal_mark(grid)
    return grid


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines]
    for mark in "\t;|,":
        if sum(mark in line for line in bare) * 2 > len(bare):
            spaced = mark == "," and all(
                re.fullmatch(r"[-\d,]+( +[-\d,]+)+", b) and ", " not in b for b in bare
            )
            return " " if spaced else mark
    counts = Counter(len(line.split()) for line in bare)
    return (
        " "
        if counts
        and counts.most_common(1)[0][0] > 1
        and not any(re.search(r"\d %", b) for b in bare)
        else ";"
    )


def _decimal_mark(grid: Grid) -> str:
    """The decimal mark that the whole file agrees on."""
    proofs: dict[str, tuple[int, str]] = {}
    unsure = None
    for line, row in zip(grid.lines, grid.rows, strict=True):
        for cell in row:
            if "," not in cell and ("." in proofs or "." not in cell):
                continue
            text = _bare(cell).removesuffix("%")
            if not _DIGITS.fullmatch(text):
                continue
            mark = max(".,", key=text.rfind)
            if not _GROUPED[mark].fullmatch(text):
                if text.count(mark) == 1:
                    proofs.setdefault(mark, (line, cell))
            elif text.count(mark) > 1:
                proofs.setdefault(".,".replace(mark, ""), (line, cell))
            elif (mark == ",") != (grid.delimiter == ";" and len(row) > 1):
                unsure = unsure or (line, cell)
            else:
                proofs.setdefault(mark + "?", (line, cell))
    if "." in proofs and "," in proofs:
        (one, point), (other, comma) = proofs["."], proofs[","]
        raise ModelError(
            f"Line {one} has the decimal point of {point!r}, but line {other} the comma of "
            f"{comma!r}. Use one."
        )
    if unsure and not {".", ","} & set(proofs):
        raise ModelError(
            f"On line {unsure[0]}, {unsure[1]!r} could hold a decimal mark or a thousands "
            "separator. Write numbers without separators, or add a decimal place."
        )
    return "," if "," in proofs or (",?" in proofs and "." not in proofs) else "."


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
    grids = {title: _grid(rows) for title, rows in sheets.items() if rows}
    if not grids:
        raise ModelError(
            f"There is no {f'sheet {sheet!r}' if sheet else 'sheet'} with data. The sheets are "
            f"{books[0].sheetnames}."
        )
    for grid in grids.values():
        grid.decimal = _decimal_mark(grid)
    return grids


def _sheet_rows(values: Any, formulas: Any) -> list[tuple[int, list[str]]]:
    rows, cells = [], 0
    for view in (values, formulas):
        view.reset_dimensions()  # the stated size may be false
    for line, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        if (cells := cells + max(len(row), 16)) > MOST_CELLS:
            raise _too_many_cells()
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
