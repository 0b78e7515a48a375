"""SBML's events, which fire when their triggers turn true.

The state is kept as the last reaction left it, with each trigger's truth before that. Every
function sees it as it is once the events have fired, and the next jump catches up with them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxvr._readers.languages.expressions import Node, evaluator, leaves_of
from jaxvr._readers.languages.sbml_math import SPAN

PIECE = " piece"  # in args: the number of the present span of time


class Trigger(NamedTuple):
    condition: Node
    flag: int  # the count that holds its last truth
    assignments: tuple[tuple[int, Node], ...]
    uses_earlier_values: bool  # those from before any event of this instant


class AfterEvents(NamedTuple):
    """A view of the counts. It is followed by the state itself, and by whether the events rest."""

    triggers: tuple[Trigger, ...]
    # The start and the middle of each span of time. With any, the last count is how many were met.
    spans: tuple[tuple[float, float], ...]

    def __call__(self, state: list, args: Mapping[str, Any]) -> list:
        if not self.spans:
            counts, rests = self._fired(state, args)
            return [*counts, *state, rests]
        counts, rests, met = list(state), True, state[-1]
        for piece, (start, middle) in enumerate(self.spans):
            # The start is met once. `time > 0` is false there, and so can turn true.
            for time, is_due in ((start, met <= piece), (middle, met <= piece + 1)):
                later, is_calm = self._fired(counts, {**args, SPAN[1]: time})
                is_due &= piece <= args[PIECE]
                pairs = zip(later, counts, strict=True)
                counts = [new if new is old else jnp.where(is_due, new, old) for new, old in pairs]
                rests &= jnp.where(is_due, is_calm, True)
        return [*counts[:-1], args[PIECE] + 1, *state, rests]

    def _fired(self, counts: list, args: Mapping[str, Any]) -> tuple[list, Any]:
        counts = list(counts)
        written = {place for each in self.triggers for place, _ in each.assignments}
        can_cascade = any(leaves_of(each.condition, "count") & written for each in self.triggers)
        for _ in range(len(self.triggers) + 1 if can_cascade else 1):
            before = evaluator(list(counts), args)
            fires = [before(each.condition) & (counts[each.flag] == 0) for each in self.triggers]
            for each, own in zip(self.triggers, fires, strict=True):
                see = before if each.uses_earlier_values else evaluator(list(counts), args)
                for place, new in each.assignments:
                    counts[place] = jnp.where(
                        own, jnp.round(see(new)).astype(jnp.int32), counts[place]
                    )
                counts[each.flag] = jnp.asarray(before(each.condition), jnp.int32)
        return counts, ~jnp.any(jnp.array(fires)) if can_cascade and fires else True
