"""What jaxvr raises and warns, and checks of plain arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any


class ModelError(ValueError):
    """A model, reward, file or option that cannot be used. The message names the remedy."""


class EstimateWarning(UserWarning):
    """A result that should not be trusted as it stands."""


def whole(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """`value` as an int. Floats such as 1e6 pass; fractions and booleans do not."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value % 1 == 0):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ModelError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    """`value` as a float that is finite and above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """`value`, if it is among `choices`."""
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def confidence_level(value: Any) -> float:
    """`value` as a probability strictly between 0 and 1."""
    level = positive("confidence", value)
    if level >= 1:
        raise ModelError(f"confidence must lie between 0 and 1, such as 0.95, not {value!r}.")
    return level


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence, with a space before it, that names the likeliest meaning of a mistyped word."""
    choices = list(known)
    close = difflib.get_close_matches(word.lower(), choices, 1, 0.5)
    if close:
        return f" Did you mean {close[0]!r}?"
    return f" The choices are {', '.join(choices[:20])}." if choices else ""
