"""Delimited text as rows of cells, and those cells as numbers."""

import csv
import dataclasses
import math
import re
import unicodedata
from collections import Counter
from typing import Any

from jaxvr._errors import ModelError

MOST_CELLS = 2**24
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NOT_FINITE = re.compile(r"nan|na|#?n/a|-?inf|#(div/0!|value!|ref!|name\?|num!)", re.I)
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
        if _NOT_FINITE.fullmatch(text):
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
    text = re.sub(r"^([-(]?)[$€£¥] ?| ?[$€£¥]$", r"\1", text)
    return re.sub(r"^\((.*)\)$", r"-\1", text)


def grid_of(numbered: list[tuple[int, list[str]]], delimiter: str = "") -> Grid:
    tidy = (
        (line, [unicodedata.normalize("NFC", cell).strip().strip("\u200b") for cell in row])
        for line, row in numbered
    )
    kept = [(line, row) for line, row in tidy if any(row)]
    if not kept:
        raise ModelError("The file holds no data.")
    width = max(len(row) for _, row in kept)
    if width * len(kept) > MOST_CELLS:
        raise too_many_cells()
    rows = [row + [""] * (width - len(row)) for _, row in kept]
    grid = Grid(rows, [line for line, _ in kept], ".", delimiter)
    grid.decimal = _decimal_mark(grid)
    return grid


def too_many_cells() -> ModelError:
    return ModelError(
        f"The table has more than the limit of {MOST_CELLS:,} cells. Use Matrix Market or .npz."
    )


def from_text(text: str) -> Grid:
    """CSV, TSV or columns parted by spaces."""
    lines = ["" if re.match(r"\s*(#(\s|#|$)|```)", line) else line for line in text.split("\n")]
    if hint := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.I):
        lines[0] = ""
    delimiter = (
        hint[1]
        if hint and hint[1] != '"'
        else _delimiter([line for line in lines if line.strip()][-200:])
    )
    if (text.count(delimiter) if delimiter != " " else 0) + len(lines) > MOST_CELLS:
        raise too_many_cells()
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    try:
        return grid_of([(reader.line_num, row) for row in reader], delimiter)
    except csv.Error as error:
        raise ModelError(
            f"Line {reader.line_num} cannot be read ({error}). Check its quotes."
        ) from None


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines]
    for mark in "\t;|,":
        if sum(mark in line for line in bare) * 2 > len(bare):
            spaced = mark == "," and all(
                re.fullmatch(r"[-\d,]+( +[-\d,]+)+", b) and ", " not in b for b in bare
            )
            return " " if spaced else mark
    counts = Counter(len(line.split()) for line in bare)
    several_words = counts and counts.most_common(1)[0][0] > 1
    return " " if several_words and not any(re.search(r"\d %", b) for b in bare) else ";"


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
