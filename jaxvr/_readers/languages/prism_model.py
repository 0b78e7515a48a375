"""PRISM's modules, composed into events."""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxvr._errors import ModelError, suggestion
from jaxvr._models.rewards import EventReward
from jaxvr._readers.languages import ranges
from jaxvr._readers.languages.expressions import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Formula,
    Node,
    node,
    replaced,
    value,
)
from jaxvr._readers.languages.file_model import FileEvent, FileModel, FileSteps, check_size
from jaxvr._readers.languages.prism_names import BOOL, DOUBLE, INT, Names, at


class _Command(NamedTuple):
    lines: tuple[int, ...]
    guard: Node
    branches: list[tuple[Node, dict[int, Node]]]  # a rate, and the new values of some variables


class PrismModel:
    """`names` has the file's declarations, and any of a file of properties."""

    def __init__(self, items: tuple, names: Names) -> None:
        self.items, self.names = items, names
        kinds = {kind in ("dtmc", "probabilistic") for (kind,) in self._all("kind")}
        if len(kinds) != 1:
            raise ModelError(
                "The file must say either ctmc or dtmc. Without that it is an MDP, and those are "
                "not supported."
            )
        self.in_steps, self.modules = kinds.pop(), list(self._modules())
        declared: list[tuple] = [(each, {}) for (each,) in self._all("global")]
        declared += [
            (each, own) for body, own in self.modules for each in body if each[0] == "variable"
        ]
        check_size(0, len(declared))
        for (_, name, span, _), renaming in declared:
            names.declare_variable(renaming.get(name, name), BOOL if span == BOOL else INT)
        self.ranges = [self._range(*each) for each in declared]
        self.start = self._start(declared)
        self.events, self.enabled = list[FileEvent](), list[Node]()
        for action, command in self._synchronised():
            self._add_events(action, command)
        names.ready["deadlock"] = node("!", node("|", FALSE, *self.enabled))
        names.ready["init"] = node(
            "&",
            TRUE,
            *(node("=", ("count", i), value(x)) for i, x in enumerate(self.start.values())),
        )
        if self.in_steps:
            self._share_among_commands()

    def _all(self, tag: str) -> list[tuple]:
        return [item[1:] for item in self.items if item[0] == tag]

    def _modules(self) -> Iterator[tuple[tuple, Mapping[str, str]]]:
        bodies = {name: body for name, *body in self._all("module")}
        for tag, _, *rest in self.items:
            if tag == "module":
                yield tuple(rest), {}
            elif tag == "renamed":
                if rest[0] not in bodies:
                    raise ModelError(
                        f"{at(rest[0])}There is no module {str(rest[0])!r} to "
                        f"rename.{suggestion(rest[0], map(str, bodies))}"
                    )
                yield tuple(bodies[rest[0]]), {str(old): str(new) for old, new in rest[1:]}

    def _range(self, variable: tuple, renaming: Mapping[str, str]) -> ranges.Range:
        _, name, span, _ = variable
        if span in (BOOL, INT):
            return (0, 1) if span == BOOL else (-math.inf, math.inf)
        what = f"{at(name)}The range of {renaming.get(name, name)}"
        low, high = (self.names.fixed(what, end, INT, renaming) for end in span[1:])
        if low > high:
            raise ModelError(f"{what} is empty: from {low} to {high}.")
        return low, high

    def _start(self, declared: list) -> dict[str, int]:
        allowed, start = self.ranges, {}
        for (tree,) in self._all("init"):
            condition = self.names.of_type("init", tree, BOOL)
            allowed = ranges.narrowed(allowed, condition)
            only = {
                ("count", i): value(low) for i, (low, high) in enumerate(allowed) if low == high
            }
            if len(only) < len(allowed) or replaced(condition, only) != TRUE:
                raise ModelError(
                    "init ... endinit with several initial states is not supported. Give each "
                    "variable one value there."
                )
        for ((_, name, span, first), renaming), (low, high) in zip(declared, allowed, strict=True):
            own = renaming.get(name, str(name))
            what = f"{at(name)}The initial value of {own}"
            start[own] = 0 if low == -math.inf else int(low)
            if first is not None:
                start[own] = int(
                    self.names.fixed(what, first, BOOL if span == BOOL else INT, renaming)
                )
            if not low <= start[own] <= high:
                raise ModelError(f"{what} is {start[own]}, outside its range from {low} to {high}.")
        return start

    def _command(self, tree: tuple, renaming: Mapping[str, str], own: set[str]) -> _Command:
        _, line, _, guard, branches = tree
        names, found = self.names, []
        for rate, update in branches:
            new = {}
            for primed, expression in update:
                name = renaming.get(primed[:-1], primed[:-1])
                if name not in own or names.variables[name][0] in new:
                    fault = "set twice" if name in own else "not a variable of this module"
                    raise ModelError(f"{at(primed)}{name} is {fault}.")
                place, sort = names.variables[name]
                result = names.of_type(
                    f"{at(primed)}The new value of {name}", expression, sort, renaming
                )
                new[place] = node("?", result, ONE, ZERO) if sort == BOOL else result
            found.append((names.of_type(f"Line {line}: A rate", rate, DOUBLE, renaming), new))
        return _Command(
            (line,), names.of_type(f"Line {line}: A guard", guard, BOOL, renaming), found
        )

    def _synchronised(self) -> Iterator[tuple[str, _Command]]:
        """An action fires only where each module that names it has a command that is enabled."""
        shared = {str(each[1]) for (each,) in self._all("global")}
        by_action = defaultdict[str, dict[int, list]](lambda: defaultdict(list))
        for number, (body, renaming) in enumerate(self.modules):
            own = shared | {
                renaming.get(each[1], str(each[1])) for each in body if each[0] == "variable"
            }
            for tree in (each for each in body if each[0] == "command"):
                action = renaming.get(tree[2], tree[2])
                by_action[action][number if action else 0].append(
                    self._command(tree, renaming, own)
                )
        self.actions = list(by_action)
        for action, modules in by_action.items():
            together = [_Command((), TRUE, [(ONE, {})])]
            for commands in modules.values():
                check_size(
                    sum(len(c.branches) for c in together)
                    * sum(len(c.branches) for c in commands)
                    // 16
                )
                joined = itertools.starmap(_joined, itertools.product(together, commands))
                together = [each for each in joined if self._is_possible(each.guard)]
            yield from ((action, command) for command in together)

    def _is_possible(self, guard: Node) -> bool:
        return guard != FALSE and all(
            low <= high for low, high in ranges.narrowed(self.ranges, guard)
        )

    def _add_events(self, action: str, command: _Command) -> None:
        inside = ranges.narrowed(self.ranges, command.guard)
        label = (
            f"The command [{action}] at line {' and '.join(map(str, dict.fromkeys(command.lines)))}"
        )
        self.enabled.append(command.guard)
        for rate, new in command.branches:
            changes = {place: ranges.change_of(place, each, inside) for place, each in new.items()}
            strays = [self._strays(place, each, inside) for place, each in new.items()]
            checked = node(
                "?",
                node("&", node("|", FALSE, *strays), node(">", rate, ZERO)),
                value(math.nan),
                rate,
            )
            self.events.append(
                FileEvent(label, node("?", command.guard, checked, ZERO), changes, action)
            )
            check_size(len(self.events))

    def _strays(self, place: int, new: Node, inside: list[ranges.Range]) -> Node:
        (least, most), (low, high) = ranges.range_of(new, inside), self.ranges[place]
        below = node("<", new, value(low)) if least < low else FALSE
        return node("|", below, node(">", new, value(high)) if most > high else FALSE)

    def _share_among_commands(self) -> None:
        """Each enabled command is as likely as any other, and with none the chain stays put."""
        count = node("+", ZERO, *(node("?", guard, ONE, ZERO) for guard in self.enabled))
        share = node("/", ONE, node("max", count, ONE))
        self.events = [event._replace(rate=node("*", event.rate, share)) for event in self.events]
        idle = node("?", self.names.ready["deadlock"], ONE, ZERO)
        self.events.append(FileEvent("The deadlock's loop", idle, {}, " "))

    def model(self, more_args: Mapping[str, Any] | None = None) -> FileModel:
        # Every real constant, so that any reward finds those that it needs.
        for name, (sort, tree) in self.names.constants.items():
            if sort == DOUBLE and (tree is not None or name in self.names.given):
                with contextlib.suppress(ModelError):  # it is named again if it is ever used
                    self.names.typed(("name", name), {})
        is_finite = all(high - low < math.inf for low, high in self.ranges)
        args = self.names.args | dict(more_args or {})
        make: Any = FileSteps if self.in_steps else FileModel
        return make(self.events, self.start, args, is_finite)

    def structures(self) -> dict[str, tuple]:
        """The reward structures. One with no name goes by its number."""
        named = enumerate(self._all("rewards"), 1)
        return {text[1:-1] if text else str(number): tuple(body) for number, (text, *body) in named}

    def reward(self, name: str, with_actions: bool = True) -> Any:
        state, paid = [ZERO], defaultdict[str, list[Node]](lambda: [ZERO])
        for action, guard, amount in self.structures()[name]:
            what = f"In the rewards {name!r}, "
            if action and action not in self.actions:
                raise ModelError(
                    f"{what}there is no action {action!r}.{suggestion(action, self.actions)}"
                )
            holds = self.names.of_type(f"{what}a guard", guard, BOOL)
            earned = node("?", holds, self.names.of_type(f"{what}an amount", amount, DOUBLE), ZERO)
            (state if action is None else paid[action]).append(earned)
        rate = Formula((node("+", *state),))
        if not (paid and with_actions):
            return rate
        return EventReward(
            Formula(tuple(node("+", *paid[event.action]) for event in self.events), True), rate
        )


def _joined(one: _Command, other: _Command) -> _Command:
    branches = []
    for (rate, new), (factor, more) in itertools.product(one.branches, other.branches):
        if new.keys() & more.keys():
            raise ModelError(
                f"Line {other.lines[0]}: Two synchronised commands set one global variable."
            )
        branches.append((node("*", rate, factor), new | more))
    return _Command(one.lines + other.lines, node("&", one.guard, other.guard), branches)
