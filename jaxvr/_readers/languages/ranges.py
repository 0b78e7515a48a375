"""What a guard says about the counts. It makes most jumps fixed, and most checks of range idle."""

import math

from jaxvr._readers.languages.expressions import COMPARISONS, Node, node, replaced, value

Range = tuple[float, float]
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "!=", "!=": "="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "!=": "!="}


def narrowed(ranges: list[Range], guard: Node, holds: bool = True) -> list[Range]:
    """The ranges of the counts where the guard has that truth. They may be wider than need be."""
    name, *operands = guard
    if name == "!":
        return narrowed(ranges, operands[0], not holds)
    if name == ("&" if holds else "|"):
        for each in operands:
            ranges = narrowed(ranges, each, holds)
    if name not in COMPARISONS or sorted(each[0] for each in operands) != ["count", "value"]:
        return ranges
    if operands[0][0] == "value":
        name, operands = _MIRRORED[name], operands[::-1]
    (_, place), (_, limit) = operands
    if not math.isfinite(limit):
        return ranges
    name, (low, high) = name if holds else _OPPOSITE[name], ranges[place]
    low = max(
        low,
        {">": math.floor(limit) + 1, ">=": math.ceil(limit), "=": math.ceil(limit)}.get(name, low),
    )
    high = min(
        high,
        {"<": math.ceil(limit) - 1, "<=": math.floor(limit), "=": math.floor(limit)}.get(
            name, high
        ),
    )
    if name == "!=":
        low, high = low + (low == limit), high - (high == limit)
    return [*ranges[:place], (low, high), *ranges[place + 1 :]]


def change_of(place: int, new: Node, ranges: list[Range]) -> Node:
    """What setting a count to `new` adds to it."""
    own = ("count", place)
    if new == own:
        return value(0)
    if new[0] == "+" and own in new[1:]:
        rest = list(new[1:])
        rest.remove(own)
        change = node("+", *rest)
    else:
        change = node("+", new, node("neg", own))
    return replaced(
        change, {("count", i): value(low) for i, (low, high) in enumerate(ranges) if low == high}
    )


def range_of(expression: Node, ranges: list[Range]) -> Range:
    name, *operands = expression
    if name == "value":
        return operands[0], operands[0]
    if name == "count":
        return ranges[operands[0]]
    if name not in ("+", "neg", "min", "max", "?"):
        return -math.inf, math.inf
    lows, highs = zip(*(range_of(each, ranges) for each in operands[name == "?" :]), strict=True)
    if name == "neg":
        return -highs[0], -lows[0]
    join = {"+": (sum, sum), "min": (min, min), "max": (max, max), "?": (min, max)}[name]
    return join[0](lows), join[1](highs)  # type: ignore[operator]
