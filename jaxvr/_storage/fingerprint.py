"""Digests that tell one model, reward or method from another."""

import contextlib
import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse as sp


def fingerprint(thing: Any) -> str:
    """A digest of the numbers in `thing`, including those that its functions refer to.

    Bytecode is left out, as it changes with Python. A checkpoint compares behaviour as well.
    """
    digest = hashlib.sha256()
    for part in _parts(thing, set()):
        digest.update(part if isinstance(part, bytes) else part.encode())
        digest.update(b"\0")
    return digest.hexdigest()


def _parts(thing: Any, seen: set[int]) -> Iterator[str | bytes]:
    inside: Any = ()
    if isinstance(thing, str | int | float | None):
        yield repr(thing)
    elif eqx.is_array(thing):
        yield str(thing.shape)
        yield np.asarray(thing, float).tobytes() if thing.dtype.kind in "biuf" else str(thing)
    elif sp.issparse(thing):
        matrix = sp.csr_array(thing)
        inside = (matrix.indptr, matrix.indices, matrix.data)
    elif hasattr(thing, "iloc"):
        inside = (thing.to_numpy(), list(map(str, thing.index)))
    elif isinstance(thing, dict):
        inside = sorted(thing.items(), key=lambda item: str(item[0]))
    elif isinstance(thing, list | tuple | range):
        inside = thing
    elif isinstance(thing, functools.partial):
        inside = (thing.func, thing.args, thing.keywords)
    elif dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        yield type(thing).__name__
        inside = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    elif isinstance(thing, types.FunctionType) and id(thing) not in seen:
        seen.add(id(thing))
        inside = _referred_to(thing)
    for each in inside:
        yield from _parts(each, seen)


def _referred_to(function: types.FunctionType) -> list[Any]:
    if (function.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy", "equinox"):
        return [function.__name__]
    codes = [function.__code__]
    found: list[Any] = [function.__defaults__, function.__kwdefaults__]
    constants, names = set[float](), set[str]()
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
        flat = [x for c in code.co_consts for x in (c if isinstance(c, tuple) else [c])]
        constants |= {float(c) for c in flat if isinstance(c, int | float)}
        names |= set(code.co_names)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            found.append(cell.cell_contents)
    # A global list is more often a log that grows than a parameter; behaviour covers the rest.
    outside = [function.__globals__.get(name) for name in sorted(names)]
    return [sorted(constants), *(x for x in found + outside if x is not None and not _is_log(x))]


def _is_log(thing: Any) -> bool:
    return isinstance(thing, list) and not all(isinstance(x, float) for x in thing)
