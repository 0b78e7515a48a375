"""A reaction network in SBML. Amounts are counts, and a kinetic law is a propensity as written."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxvr._errors import ModelError, suggestion, whole
from jaxvr._models.base import is_traced
from jaxvr._models.edges import numbers
from jaxvr._models.schedule import Schedule
from jaxvr._readers.languages.expressions import (
    FALSE,
    ZERO,
    Formula,
    Node,
    constant,
    leaves_of,
    node,
    replaced,
    value,
)
from jaxvr._readers.languages.file_model import (
    FileEvent,
    FileModel,
    check_constants,
    check_size,
    read_program,
)
from jaxvr._readers.languages.sbml_document import checked_model
from jaxvr._readers.languages.sbml_math import SPAN, TIME, Mathematics
from jaxvr._readers.languages.triggers import PIECE, AfterEvents, Trigger
from jaxvr._readers.text import naming

_MOST_TRIGGERS = 16  # events, and moments in their triggers


class SbmlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with naming(path):
            self.document, self.source = checked_model(read_program(path))
        model = self.source
        self.constants = {each.getId(): each.getValue() for each in model.getListOfParameters()}
        self.constants |= {each.getId(): None for each in model.getListOfSpecies()}
        self.constants |= {each.getId(): each.getSize() for each in model.getListOfCompartments()}

    def _built(self, constants: Mapping[str, Any]) -> "_Reactions":
        check_constants(constants, self.constants)
        return _Reactions(self.source, constants)

    def model(self, constants: Mapping[str, Any]) -> FileModel:
        with naming(self.path):
            return self._built(constants).model()

    def reward(self, model: Any, constants: Mapping[str, Any], label: str) -> Formula:
        """A species' amount, a parameter's value, or a reaction's propensity."""
        with naming(self.path):
            known = [*self.constants, *(each.getId() for each in self.source.getListOfReactions())]
            if label not in known:
                raise ModelError(f"There is no species {label!r}.{suggestion(label, known)}")
            return self._built(constants).reward(label)

    def rewards(self, model: Any, constants: Mapping[str, Any]) -> dict[str, Any]:
        """The species that can change."""
        with naming(self.path):
            built = self._built(constants)
            names = [each.getId() for each in self.source.getListOfSpecies()]
            return {
                name: built.reward(name) for name in names if leaves_of(built.amount(name), "count")
            }


@contextlib.contextmanager
def _inside(what: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise error if str(error).startswith("In ") else ModelError(f"In {what}: {error}") from None


class _Reactions:
    def __init__(self, source: Any, given: Mapping[str, Any]) -> None:
        self.source, self.given, self.args = source, given, dict[str, Any]()
        self.math = Mathematics(source, self._meaning)
        self.at_first = Mathematics(source, self._first_meaning)
        self.assigned: dict[str, list] = {}
        whole("The number of events", source.getNumEvents(), 0, _MOST_TRIGGERS)
        check_size(source.getNumReactions(), source.getNumSpecies())
        for event in source.getListOfEvents():
            for each in event.getListOfEventAssignments():
                self.assigned.setdefault(each.getVariable(), []).append(each.getMath())
        changing = [each.getId() for each in source.getListOfSpecies() if self._changes(each)]
        self.start = {name: self._first_count(name) for name in changing}
        # A parameter that events set is kept as the number of the last assignment to it.
        self.start |= {name: 0 for name in self.assigned if name not in self.start}
        self.places = {name: place for place, name in enumerate(self.start)}
        self.events = [
            each for reaction in source.getListOfReactions() for each in self._events(reaction)
        ]
        triggers = [self._trigger(*each) for each in enumerate(source.getListOfEvents())]
        for each in (*source.getListOfSpecies(), *source.getListOfParameters()):
            with contextlib.suppress(ModelError):  # it is named again if it is ever used
                self._meaning(each.getId(), 0)
        self.view = self._view(tuple(triggers))

    def _changes(self, species: Any) -> bool:
        is_held = species.getBoundaryCondition() or species.getConstant()
        return species.getId() in self.assigned or not (
            is_held or self.source.getRule(species.getId())
        )

    def _first_count(self, name: str) -> int:
        amount = constant(f"The initial amount of {name}", self._first_amount(name), self.args)
        if not (0 <= amount <= 2**30 and abs(amount - round(amount)) <= 1e-9 * max(amount, 1)):
            raise ModelError(
                f"The initial amount of {name} is {amount:g}, and a stochastic model needs a "
                "count of up to 1e9. If amounts are in moles, convert them and the laws to items."
            )
        return round(amount)

    def _arg(self, name: str, number: Any, is_set: bool) -> Node:
        if name not in self.given and not is_set:
            raise ModelError(f"{name} has no value. Give it one, as in --const {name}=2.")
        number = self.given.get(name, number)
        self.args[name] = number if is_traced(number) else numbers(name, number)
        if np.ndim(self.args[name]):
            raise ModelError(f"{name} must be one number.")
        return ("arg", name)

    def _size(self, species: Any, meaning: Any, depth: int) -> Node:
        """What turns the species' meaning in mathematics into its amount."""
        place = self.source.getCompartment(species.getCompartment())
        is_amount = (
            species.getHasOnlySubstanceUnits()
            or not place
            or not place.getSpatialDimensionsAsDouble()
        )
        return value(1) if is_amount else meaning(species.getCompartment(), depth)

    def _first_amount(self, name: str, depth: int = 0) -> Node:
        species = self.source.getSpecies(name)
        if name in self.given:
            return self._arg(name, None, True)
        if formula := self.source.getInitialAssignment(name):
            found = self.at_first.of(formula.getMath(), {}, depth)
            return node("*", found, self._size(species, self._first_meaning, depth))
        if species.isSetInitialConcentration():
            return node(
                "*",
                value(species.getInitialConcentration()),
                self._first_meaning(species.getCompartment(), depth),
            )
        return (
            value(species.getInitialAmount())
            if species.isSetInitialAmount()
            else self._arg(name, None, False)
        )

    def _first_meaning(self, name: str, depth: int) -> Node:
        source, species = self.source, self.source.getSpecies(name)
        formula = source.getRule(name) or (
            not species and name not in self.given and source.getInitialAssignment(name)
        )
        if formula:
            return replaced(
                self.at_first.of(formula.getMath(), {}, depth), {TIME: ZERO, SPAN: ZERO}
            )
        if species:
            return node(
                "/",
                self._first_amount(name, depth),
                self._size(species, self._first_meaning, depth),
            )
        if parameter := source.getParameter(name):
            return self._arg(name, parameter.getValue(), parameter.isSetValue())
        if place := source.getCompartment(name):
            return self._arg(name, place.getSize(), place.isSetSize())
        raise ModelError(f"The name {name!r} is not a species, a parameter or a compartment.")

    def _meaning(self, name: str, depth: int) -> Node:
        if rule := self.source.getRule(name):
            if name in self.given:
                raise ModelError(f"{name} follows a rule, so it cannot be set.")
            return self.math.of(rule.getMath(), {}, depth)
        if species := self.source.getSpecies(name):
            size = self._size(species, self._meaning, depth)
            return self.amount(name) if size == value(1) else node("/", self.amount(name), size)
        if reaction := self.source.getReaction(name):
            return self._law(reaction, depth)
        found = self._first_meaning(name, depth)
        for number, formula in enumerate(self.assigned.get(name, ()), 1):
            new = self._of_constants(name, formula)
            found = node("?", node("=", ("count", self.places[name]), value(number)), new, found)
        return found

    def _of_constants(self, name: str, formula: Any) -> Node:
        def fixed(other: str, depth: int) -> Node:
            if other in self.places or self.source.getRule(other):
                raise ModelError(
                    f"An event sets {name} from {other}, which changes. That is supported only "
                    "for a species."
                )
            return self._first_meaning(other, depth)

        return Mathematics(self.source, fixed).of(formula, {})

    def amount(self, name: str) -> Node:
        if self.source.getRule(name):
            return node(
                "*",
                self._meaning(name, 0),
                self._size(self.source.getSpecies(name), self._meaning, 0),
            )
        return (
            node("real", ("count", self.places[name]))
            if name in self.places
            else self._first_amount(name)
        )

    def _law(self, reaction: Any, depth: int = 0) -> Node:
        if (law := reaction.getKineticLaw()) is None:
            raise ModelError("It has no kinetic law.")
        listed = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        own = {
            p.getId(): self._arg(f"{reaction.getId()}.{p.getId()}", p.getValue(), p.isSetValue())
            for p in listed
        }
        return self.math.of(law.getMath(), own, depth)

    def _events(self, reaction: Any) -> list[FileEvent]:
        label, steps = f"The reaction {reaction.getId()}", dict[int, int]()
        with _inside(f"the reaction {reaction.getId()}"):
            for sign, listed in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            ):
                for each in listed:
                    if (species := self.source.getSpecies(each.getSpecies())) is None:
                        raise ModelError(f"There is no species {each.getSpecies()!r}.")
                    count = whole("A stoichiometry", each.getStoichiometry(), 0, 2**15)
                    if not species.getBoundaryCondition() and species.getId() in self.places:
                        place = self.places[species.getId()]
                        steps[place] = steps.get(place, 0) + sign * count
            law = self._law(reaction)
            ways = _both_ways(law) if reaction.getReversible() else [law]
        found = []
        for rate, sign in zip(ways, (1, -1), strict=False):
            jump = {place: sign * step for place, step in steps.items()}
            changes = {place: value(step) for place, step in jump.items()}
            found.append(FileEvent(label, _never_below_zero(rate, jump), changes))
        return found

    def _trigger(self, number: int, event: Any) -> Trigger:
        name = event.getId() or str(number + 1)
        with _inside(f"the event {name}"):
            if event.getTrigger() is None:
                raise ModelError("It has no trigger.")
            assignments = []
            for each in event.getListOfEventAssignments():
                target = each.getVariable()
                if species := self.source.getSpecies(target):
                    new = node(
                        "*", self.math.of(each.getMath(), {}), self._size(species, self._meaning, 0)
                    )
                else:
                    self._meaning(target, 0)
                    new = value(
                        [int(x.this) for x in self.assigned[target]].index(int(each.getMath().this))
                        + 1
                    )
                assignments.append((self.places[target], new))
            self.start[f"event {name}"] = int(event.getTrigger().getInitialValue())
            condition = node("!=", self.math.of(event.getTrigger().getMath(), {}), ZERO)
        return Trigger(
            condition, len(self.start) - 1, tuple(assignments), event.getUseValuesFromTriggerTime()
        )

    def _view(self, triggers: tuple[Trigger, ...]) -> AfterEvents | None:
        moments = [
            constant("A moment to which time is compared", each, self.args)
            for each in self.math.moments
        ]
        times = np.unique([0.0, *(each for each in moments if 0 < each < math.inf)])
        whole("The number of moments to which time is compared", len(times) - 1, 0, _MOST_TRIGGERS)
        middles = times + np.diff(times, append=2 * times[-1] + 1) / 2
        for name, values in ((SPAN[1], middles), (PIECE, np.arange(len(times)))) if moments else ():
            self.args[name] = Schedule(times, values) if len(times) > 1 else values[0]
        if not (triggers and moments):
            return AfterEvents(triggers, ()) if triggers else None
        self.start["spans of time"] = 0
        return AfterEvents(triggers, tuple(zip(times.tolist(), middles.tolist(), strict=True)))

    def model(self) -> FileModel:
        events, size = self.events, len(self.start)
        if self.view is not None:
            written = {place for each in self.view.triggers for place, _ in each.assignments}
            written |= set(range(len(self.places), size))
            behind = {p: node("+", ("count", p), node("neg", ("count", size + p))) for p in written}
            events = [
                each._replace(
                    label=f"{each.label}, or events that fire one another without end,",
                    rate=node("?", ("count", 2 * size), each.rate, value(math.nan)),
                    changes=each.changes
                    | {p: node("+", gap, each.changes.get(p, ZERO)) for p, gap in behind.items()},
                )
                for each in events
            ]
            _refuse_time(
                *(
                    new
                    for each in self.view.triggers
                    for new in (each.condition, *dict(each.assignments).values())
                )
            )
        _refuse_time(*(each.rate for each in events))
        return FileModel(events, self.start, self.args, False, self.view)

    def reward(self, name: str) -> Formula:
        found = self.amount(name) if self.source.getSpecies(name) else self._meaning(name, 0)
        _refuse_time(found)
        return Formula((found,), view=self.view)


def _refuse_time(*expressions: Node) -> None:
    if any(TIME[1] in leaves_of(each, "arg") for each in expressions):
        raise ModelError(
            "Mathematics that follows the time smoothly is not supported. Compare the time with "
            "constants, in a trigger or in piecewise."
        )


def _never_below_zero(rate: Node, jump: dict[int, int]) -> Node:
    """NaN, which is a fault, where the reaction could use up more than there is."""
    lacks = [
        node("<", ("count", place), value(-step))
        for place, step in jump.items()
        if step < 0 and not (step == -1 and _has_the_factor(rate, ("count", place)))
    ]
    return node(
        "?", node("&", node("|", FALSE, *lacks), node(">", rate, ZERO)), value(math.nan), rate
    )


def _has_the_factor(rate: Node, count: Node) -> bool:
    parts = {"*": rate[1:], "/": rate[1:2], "real": rate[1:]}.get(rate[0], ())
    return rate == count or any(_has_the_factor(part, count) for part in parts)


def _both_ways(law: Node) -> list[Node]:
    """A reversible reaction's law as its forward and backward propensities."""
    name, *parts = law
    if name == "+" and (backward := [part[1] for part in parts if part[0] == "neg"]):
        return [
            node("+", ZERO, *(part for part in parts if part[0] != "neg")),
            node("+", *backward),
        ]
    if name in ("*", "/"):
        ways = [
            _both_ways(part) if name == "*" or i == 0 else [part] for i, part in enumerate(parts)
        ]
        if (split := [i for i, each in enumerate(ways) if len(each) > 1]) and len(split) == 1:
            return [
                node(name, *parts[: split[0]], way, *parts[split[0] + 1 :])
                for way in ways[split[0]]
            ]
    return [law]
