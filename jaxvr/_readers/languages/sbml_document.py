"""Reading SBML with libSBML, and refusing by name what jaxvr does not simulate."""

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import libsbml

from jaxvr._errors import ModelError
from jaxvr._readers.languages.expressions import MOST_DEPTH


def checked_model(text: str) -> tuple[Any, Any]:
    """The document, which must be kept for as long as its model is used, and that model."""
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text.lstrip("\ufeff"))
    _check_xml(text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    errors = map(document.getError, range(document.getNumErrors()))
    for error in (each for each in errors if each.isError() or each.isFatal()):
        cause = " ".join(error.getShortMessage().split())
        raise ModelError(
            f"Line {error.getLine()}, column {error.getColumn()}: This is not valid SBML: {cause}."
        )
    if (model := document.getModel()) is None:
        raise ModelError("The document holds no model.")
    for message in _unsupported(document, model):
        raise ModelError(message)
    return document, model


def _check_xml(text: str) -> None:
    """libSBML would recurse without limit, and expand entities."""
    parser, path = expat.ParserCreate(), list[str]()

    def enter(name: str, attributes: dict) -> None:
        if not path and name.rpartition(":")[2] != "sbml":
            raise ModelError(f"This XML is not SBML: it begins with <{name}>.")
        path.append(name)
        if len(path) > MOST_DEPTH:
            raise ModelError(
                f"Elements are nested more than {MOST_DEPTH} deep, which is the limit."
            )

    def refuse(*declaration: Any) -> None:
        raise ModelError("A DOCTYPE has no place in SBML. Delete it.")

    parser.StartElementHandler, parser.StartDoctypeDeclHandler = enter, refuse
    parser.EndElementHandler = lambda name: path.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ModelError(
            f"Line {error.lineno}, column {error.offset + 1}: This is not valid XML: {cause}."
        ) from None


def _unsupported(document: Any, model: Any) -> Iterator[str]:
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if (
            document.getLevel() > 2
            and name != "l3v2extendedmath"
            and document.getPackageRequired(name)
        ):
            yield f"The package {name} is not supported. Export the model as plain SBML."
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            kind = "Rate" if rule.isRate() else "Algebraic"
            yield (
                f"{kind} rules are not supported (line {rule.getLine()}). Use reactions, or an "
                "assignment rule."
            )
    if model.getNumConstraints():
        yield "Constraints are not supported. Delete them, or ask for their condition as a reward."
    if model.isSetConversionFactor() or any(
        s.isSetConversionFactor() for s in model.getListOfSpecies()
    ):
        yield "Conversion factors are not supported. Put them in the stoichiometries."
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield (
                f"The reaction {reaction.getId()} is fast, which is not supported. Give it a high "
                "rate."
            )
        for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            name = each.getId()
            if each.isSetStoichiometryMath() or (
                name and (model.getRule(name) or model.getInitialAssignment(name))
            ):
                yield (
                    f"In {reaction.getId()} a stoichiometry is a formula, which is not supported. "
                    "Give a number."
                )
    for event in model.getListOfEvents():
        name = f"The event {event.getId()}".strip()
        if event.isSetDelay():
            yield (
                f"{name} has a delay, and delays are not supported. Use a chain of reactions, or "
                "a later trigger."
            )
        if event.isSetPriority():
            yield (
                f"{name} has a priority, which is not supported. Events of one instant fire in "
                "the file's order."
            )
        if (
            model.getNumEvents() > 1
            and event.getTrigger()
            and not event.getTrigger().getPersistent()
        ):
            yield (
                f"{name} is not persistent, which is supported only for a lone event. Set "
                'persistent="true".'
            )
        for each in event.getListOfEventAssignments():
            if not (model.getSpecies(each.getVariable()) or model.getParameter(each.getVariable())):
                yield f"{name} sets {each.getVariable()}. Only species and parameters can be set."
