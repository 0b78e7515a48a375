"""A file in PRISM's language: its model, its rewards and labels, and properties."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxvr._analysis.horizon import FiniteHorizon, UntilReached
from jaxvr._errors import ModelError, suggestion
from jaxvr._models.schedule import Schedule
from jaxvr._readers.languages.expressions import TRUE, ZERO, Formula, Label, Node, node
from jaxvr._readers.languages.file_model import Property, check_constants, read_program
from jaxvr._readers.languages.prism_model import PrismModel
from jaxvr._readers.languages.prism_names import BOOL, DOUBLE, INT, Names
from jaxvr._readers.languages.prism_syntax import parse
from jaxvr._readers.text import naming

_IS_LATE = " late"  # in args, where no name of PRISM's can clash with it


class PrismFile:
    def __init__(self, path: Path) -> None:
        self.path, self.asked = path, list[tuple[str, tuple]]()
        with naming(path):
            self.items = parse(read_program(path), "model")
        self.declared = self.items
        self.constants = self._constants(self.items)

    def _constants(self, items: tuple) -> dict[str, Any]:
        """With their values, where those are plain."""
        names, found = Names({}), dict[str, Any]()
        with naming(self.path):
            names.declare(items)
        for name, (sort, _) in names.constants.items():
            try:
                found[name] = names.fixed(name, ("name", name), sort)
            except ModelError:
                found[name] = None
        return found

    def ask(self, source: str | Path, folder: Path) -> None:
        """Add the properties in a text or a file, and the constants that it declares."""
        is_text = isinstance(source, str) and "[" in source
        where: Any = f"The property {source!r}" if is_text else folder / source
        with naming(where):
            items = parse(str(source) if is_text else read_program(where), "properties")
            found = [item for item in items if item[0] == "property"]
            if not found:
                raise ModelError("It holds no property.")
        # Several files may each declare the same time.
        self.declared += tuple(
            i for i in items if not (i[0] == "constant" and i[2] in self.constants)
        )
        self.constants = self._constants(self.declared)
        for number, (_, text, tree) in enumerate(found, 1):
            usual = str(source) if is_text else Path(source).stem
            self.asked.append(
                (text[1:-1] if text else usual + f" {number}" * (len(found) > 1), tree)
            )

    def _built(self, constants: Mapping[str, Any]) -> PrismModel:
        check_constants(constants, self.constants)
        names = Names(constants)
        names.declare(self.declared)
        return PrismModel(self.items, names)

    def model(self, constants: Mapping[str, Any]) -> Any:
        with naming(self.path):
            return self._built(constants).model()

    def reward(self, model: Any, constants: Mapping[str, Any], label: str) -> Any:
        """A reward structure, a label, or any expression."""
        with naming(self.path):
            built = self._built(constants)
            names, known = built.names, [*built.structures(), *built.names.labels]
            if label in built.structures():
                return built.reward(label)
            if label.isidentifier() and label not in [*known, *names.variables, *names.formulas]:
                raise ModelError(
                    f"There is no reward or label {label!r}.{suggestion(label, known)}"
                )
            found, sort = names.typed(
                ("label", f'"{label}"') if label in known else parse(label, "expression"), {}
            )
            return (Label if sort == BOOL else Formula)((found,))

    def rewards(self, model: Any, constants: Mapping[str, Any]) -> dict[str, Any]:
        """The properties; or without any, the reward structures, or else the labels."""
        with naming(self.path):
            built, found = self._built(constants), {}
            for name, tree in self.asked:
                with naming(f"In the property {name}"):  # type: ignore[arg-type]
                    found[name] = _property(built, model, tree)
        if found:
            return found
        named = built.structures() or built.names.labels
        return {name: self.reward(model, constants, name) for name in named}


def _property(built: PrismModel, model: Any, tree: tuple) -> Property:
    tag, *parts = tree
    if tag == "S":
        return Property(model, Label((_condition(built, parts[1]),)), None)
    if tag == "R":
        return _of_a_reward(built, model, parts[0], parts[2][1:])
    before = _condition(built, parts[0]) if tag == "U" else TRUE
    goal = _condition(built, parts[-1])
    goal = node("!", goal) if tag == "G" else goal
    first, last = _window(built, parts[-2])
    # With no way out of a state, nothing is left to wait for.
    ends, reached = node("|", goal, node("!", before), built.names.ready["deadlock"]), goal
    if first and first == last and before == TRUE:
        ends = None  # type: ignore[assignment]
    elif first:
        if built.in_steps:
            raise ModelError(
                "On a dtmc a lower bound on the steps is not supported, except in F=k."
            )
        model, is_late = (
            built.model({_IS_LATE: Schedule([0, first], [0, 1])}),
            node(">", ("arg", _IS_LATE), ZERO),
        )
        ends = node("?", is_late, ends, node("!", before))
        reached = node("&", goal, node("|", is_late, before))
    reward = Formula((node("!", reached) if tag == "G" else reached,))
    return Property(model, reward, _horizon(last, ends, "final"))


def _of_a_reward(built: PrismModel, model: Any, which: Any, path: tuple) -> Property:
    known = list(built.structures())
    if isinstance(which, str):
        name = which[1:-1]
    else:
        name = dict(enumerate(known, 1)).get(which[1] if which else 1, "")
    if name not in known:
        raise ModelError(f"There is no such reward structure.{suggestion(name, known)}")
    reward = built.reward(name, with_actions=path[0] != "I")
    if path[0] == "S":
        return Property(model, reward, None)
    if path[0] == "F":
        return Property(model, reward, UntilReached(until=Formula((_condition(built, path[1]),))))
    if path[1] not in ("<=", "="):
        raise ModelError("A cumulative reward is written C<=t.")
    return Property(
        model, reward, _horizon(_time(built, path[2]), None, "sum" if path[0] == "C" else "final")
    )


def _condition(built: PrismModel, tree: tuple) -> Node:
    return built.names.of_type("A property's condition", tree, BOOL)


def _time(built: PrismModel, tree: tuple) -> float:
    time = built.names.fixed("A bound on the time", tree, INT if built.in_steps else DOUBLE)
    if time < 0:
        raise ModelError(f"A bound on the time cannot be {time}.")
    return time


def _window(built: PrismModel, window: tuple | None) -> tuple[float, float]:
    if window is None:
        return 0, math.inf
    sign, *times = window
    first, last = (_time(built, times[end]) for end in (0, -1))
    strict = built.in_steps and sign in ("<", ">")
    first, last = {"<": (0, last - strict), ">": (first + strict, math.inf)}.get(
        sign[0], (first, last)
    )
    if first > last:
        raise ModelError("The property's span of time is empty.")
    return first, last


def _horizon(time: float, until: Node | None, statistic: str) -> FiniteHorizon:
    until = TRUE if time == 0 else until
    limit = time if 0 < time < math.inf else None
    return FiniteHorizon(time=limit, until=until and Formula((until,)), statistic=statistic)
