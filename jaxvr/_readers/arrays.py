"""NumPy's and SciPy's files, and Matrix Market."""

import io
import math
import zipfile
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxvr._errors import ModelError
from jaxvr._readers.building import check_size
from jaxvr._readers.explicit import Lines, first_of_its_kind
from jaxvr._readers.text import check_archive

_MIRRORS = {"general": 0, "symmetric": 1, "skew-symmetric": -1}


def from_npy(data: bytes) -> np.ndarray:
    file = io.BytesIO(data)
    try:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0
            if first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
        if math.prod(shape) * dtype.itemsize > len(data):
            raise ValueError(f"its header claims the shape {shape}, which is more than it holds")
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # the header is Python source, which can fail to parse in many ways
        raise ModelError(f"The file is not a sound NumPy array of numbers: {error}.") from None


def from_npz(data: bytes) -> dict[str, Any]:
    """A matrix from `scipy.sparse.save_npz`, or the arrays in a NumPy archive by name."""
    check_archive(data)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = {name: from_npy(archive.read(name)) for name in archive.namelist()}
        if "format.npy" not in arrays:
            return {name.removesuffix(".npy"): array for name, array in arrays.items()}
        check_size(float(arrays["shape.npy"].max()), arrays["data.npy"].size)
        matrix = sp.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return {"": sp.coo_array(matrix)}
    except ModelError:
        raise
    except Exception as error:  # zip, zlib and SciPy each fail in many ways
        raise ModelError(f"The archive is damaged ({type(error).__name__}: {error}).") from None


def from_matrix_market(text: str) -> Any:
    """Read here, since SciPy's reader takes `0,5` for 0 and names no bad value."""
    banner = text.lstrip().partition("\n")[0].lower().split()
    if (
        len(banner) != 5
        or banner[:2] != ["%%matrixmarket", "matrix"]
        or banner[2] not in ("coordinate", "array")
    ):
        raise ModelError(
            "The first line must be like '%%MatrixMarket matrix coordinate real general'."
        )
    if banner[3] not in ("real", "integer", "double") or banner[4] not in _MIRRORS:
        raise ModelError(
            f"The matrix is {banner[3]} and {banner[4]}. It must be real, and general, symmetric "
            "or skew-symmetric."
        )
    lines = Lines.of(text.replace("%", "#"))
    dense, mirror = banner[2] == "array", _MIRRORS[banner[4]]
    symmetric, skew = mirror != 0, int(mirror < 0)
    sizes = lines.texts[0].split() if lines.texts else []
    if len(sizes) != 3 - dense or not all(
        size.isascii() and size.isdigit() and len(size) < 19 for size in sizes
    ):
        raise ModelError(
            "After the comments must come the numbers of "
            f"rows{' and columns' if dense else ', columns and entries'}."
        )
    (height, width), body = map(int, sizes[:2]), lines.after(1)
    stored = height * (height + 1) // 2 - skew * height if symmetric else height * width
    count = stored if dense else int(sizes[2])
    check_size(max(height, width), len(body.texts) if min(height, width) != 1 else 2**21)
    if len(body.texts) != count or not height * width or (symmetric and height != width):
        raise lines.fail(
            0,
            f"promises {count:,} entries of a {banner[4]} matrix, but {len(body.texts):,} follow.",
        )
    rows = body.table(1 if dense else 3)
    if dense:
        j, i = np.triu_indices(height, skew) if symmetric else np.divmod(np.arange(count), height)
    else:
        inside = ((rows[:, :2] >= 1) & (rows[:, :2] <= (height, width))).all(axis=1)
        body.require(
            inside, f"is outside the {height} x {width} matrix. Matrix Market counts from 1."
        )
        i, j = rows[:, :2].T.astype(np.int64) - 1
        if symmetric:
            pairs = np.column_stack([np.maximum(i, j), np.minimum(i, j)])
            mirrors_another = ~first_of_its_kind(pairs) & first_of_its_kind(rows[:, :2])
            body.require(~mirrors_another, f"is in both halves of a {banner[4]} matrix.")
            body.require(
                (i != j) | (rows[:, 2] == 0) | (not skew), "is on the diagonal, which is 0."
            )
    values, mirrored = rows[:, -1], symmetric & (i != j)
    entries = np.r_[values, mirror * values[mirrored]]
    places = np.r_[i, j[mirrored]], np.r_[j, i[mirrored]]
    return sp.coo_array((entries, places), shape=(height, width))
