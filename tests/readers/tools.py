"""Frames saved as R, pandas, NumPy and Excel save them, and as people then edit them."""

import csv
import io
import warnings

import numpy as np
import pandas as pd

import jaxvr as vr


def written(folder, name, contents):
    (folder / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return folder / name


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def heard(read, *arguments, **options):
    """The result, and the notice."""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", UserWarning)
        result = read(*arguments, **options)
    assert len(notices) <= 1
    return result, "".join(str(notice.message) for notice in notices)


def use_compiled_parser(monkeypatch):
    """Small files take the road of large ones, in many pieces."""
    monkeypatch.setattr("jaxvr._readers.delimited.LARGE", 0)
    monkeypatch.setattr("jaxvr._readers.compiled.END_BYTES", 20)
    monkeypatch.setattr("jaxvr._readers.compiled.PIECE_BYTES", 200)


def rates(chain):
    """A chain's probabilities, or its rates."""
    jumps = chain.matrix().toarray()
    return jumps / chain.holding[:, None] if isinstance(chain, vr.ContinuousChain) else jumps


def _as_r(frame, delimiter, corner, row_names=True, decimal="."):
    def cell(value):
        if isinstance(value, str):
            return f'"{value}"'
        if isinstance(value, bool | np.bool_):
            return str(value).upper()
        return "" if pd.isna(value) else f"{value:.15g}".replace(".", decimal)

    lines = [['""'] * (corner and row_names) + [f'"{name}"' for name in frame.columns]]
    for name, *row in frame.astype(object).itertuples():
        lines.append([f'"{name}"'] * row_names + list(map(cell, row)))
    return "".join(delimiter.join(line) + "\n" for line in lines)


def _markdown(frame, index):
    header, *rows = csv.reader(frame.to_csv(index=index).splitlines())
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _savetxt(frame, index):
    frame = frame.reset_index() if index else frame
    rows = frame.to_csv(index=False, header=False)
    return f"# {','.join(map(str, frame.columns))}\n{rows}"


WRITERS = {
    "to_csv": lambda frame, index: frame.to_csv(index=index),
    "to_csv, tabs": lambda frame, index: frame.to_csv(index=index, sep="\t"),
    "Excel, German": lambda frame, index: frame.to_csv(
        index=index, sep=";", decimal=",", lineterminator="\r\n"
    ),
    "to_excel": lambda frame, index: saved(
        lambda file: frame.to_excel(file, index=index, engine="openpyxl", startrow=1, startcol=1)
    ),
    "write.csv": lambda frame, index: _as_r(frame, ",", True, index),
    "write.csv2": lambda frame, index: _as_r(frame, ";", True, index, ","),
    "write.table": lambda frame, index: _as_r(frame.fillna(0), " ", False, index),
    "write.table, tabs": lambda frame, index: _as_r(frame, "\t", False, index),
    "titled": lambda frame, index: (
        f"Results of the model\n\n{frame.to_csv(index=index)}\nSource: our own records\n"
    ),
    "markdown": _markdown,
    "savetxt": _savetxt,
}
