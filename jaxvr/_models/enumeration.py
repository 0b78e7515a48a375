"""The reachable states of an event model, breadth first and in batches.

A state's code is a random linear function of it, modulo 2^64. A neighbour's code is then the
state's plus the jump's, so only new states are ever written out. A second code proves the first.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._errors import ModelError
from jaxvr._models.base import is_traced, show_state
from jaxvr._models.edges import DUST, ROW_SUM_TOLERANCE, EdgeList, numbers
from jaxvr._models.finite import ContinuousChain, MarkovChain
from jaxvr._models.schedule import Timetable
from jaxvr._models.starts import Starts

MOST_STATES = 10**7
_BATCHES = (256, 8192)
_STATES_IN_A_CALL = 100  # that could be listed in the time of one more batch
_FAR = 10**7  # jumps along one line


class ListedChain(ContinuousChain):
    states: np.ndarray = eqx.field(default=None, kw_only=True)  # type: ignore[assignment]

    def __init__(self, edges: EdgeList, start: Any, states: np.ndarray) -> None:
        super().__init__(edges, start=start)
        self.states = states


class ListedSteps(MarkovChain):
    states: np.ndarray = eqx.field(default=None, kw_only=True)  # type: ignore[assignment]

    def __init__(self, edges: EdgeList, start: Any, states: np.ndarray) -> None:
        super().__init__(edges, start=start)
        self.states = states


@eqx.filter_jit
def _rates_and_leaps(walk: Any, states: Any) -> tuple[Array, Array]:
    leaps = walk.leaps.values(states) if walk.leaps else []
    return jnp.asarray(walk.rates_at(states)), jnp.array(leaps).reshape(-1, states.shape[1])


class _Seen:
    """A growing set of codes, as sorted runs that are merged as they come to be of one size."""

    def __init__(self) -> None:
        self.runs = list[np.ndarray]()

    def add_new(self, codes: np.ndarray) -> np.ndarray:
        """Gives the places of those that were not in it, each once."""
        codes, places = np.unique(codes, return_index=True)
        for run in reversed(self.runs):
            is_new = run[np.minimum(np.searchsorted(run, codes), len(run) - 1)] != codes
            codes, places = codes[is_new], places[is_new]
        while self.runs and len(codes) and len(self.runs[-1]) <= 4 * len(codes):
            codes = np.sort(np.concatenate([self.runs.pop(), codes]), kind="stable")
        self.runs += [codes] * bool(len(codes))
        return places


class Enumeration:
    """It can stop at a limit on its work, and go on later."""

    def __init__(self, model: Any, upper: Any = None) -> None:
        if is_traced(model):
            raise ModelError(
                "The states of a traced model cannot be listed. Use gradient or sweep."
            )
        if model.timetable or Timetable.of(model.args, False):
            raise ModelError(
                "With a Schedule the rates change, so there is no one chain. Use estimate."
            )
        with jax.enable_x64():
            self.model, self.walk = model, model.as_it_stands().dynamics()
        self.jumps = np.array(model.known_jumps(), np.int32)
        self.starts = (model.starts.states if model.starts else model.start[:, None]).T.astype(
            np.int32
        )
        self.upper = None if upper is None else _upper(upper, self.starts)
        self.weights = (
            np.random.default_rng(0).integers(2**63, size=(2, self.jumps.shape[1]), dtype=np.uint64)
            * 2
            + 1
        )
        self.seen, self.states, self.edges, self.work = (
            _Seen(),
            list[np.ndarray](),
            list[tuple](),
            0,
        )
        self.waiting = self.starts[self.seen.add_new(self._codes(self.starts)[0])]

    def _codes(self, rows: np.ndarray) -> np.ndarray:
        return self.weights @ rows.T.astype(np.int64).view(np.uint64)

    def _evaluated(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates, (states, events), and the leaps, (states, places)."""
        size = next(each for each in _BATCHES if each >= len(states))
        with jax.enable_x64():
            found = _rates_and_leaps(
                self.walk, states[np.minimum(np.arange(size), len(states) - 1)].T
            )
        rates, leaps = (np.asarray(each)[:, : len(states)].T for each in found)
        return rates, leaps

    def is_endless(self) -> bool:
        """Whether some event can fire again and again, by a few looks along its line."""
        if self.upper is not None or self.model.is_bounded or self.walk.leaps:
            return False
        events = np.flatnonzero(self.jumps.any(axis=1))[: _BATCHES[0] // 8]
        times = (
            np.geomspace(1, _FAR, 8) // np.abs(self.jumps[events]).max(axis=1, initial=1)[:, None]
        )
        times[:, 0] = 0
        states = self.starts[0] + times.astype(np.int32)[..., None] * self.jumps[events, None]
        rates = self._evaluated(np.vstack([*states, self.starts[:1]]))[0][:-1].reshape(
            len(events), 8, len(self.jumps)
        )
        return bool((rates[np.arange(len(events)), :, events] > 0).all(axis=1).any())

    def finished_within(self, work: float) -> bool:
        """`work` counts states."""
        while len(self.waiting) and self.work + len(self.waiting) <= work:
            level, found = self.waiting, []
            for first in range(0, len(level), _BATCHES[-1]):
                found.append(self._expand(level[first : first + _BATCHES[-1]]))
            self.waiting, self.work = (
                np.concatenate(found),
                self.work + len(level) + _STATES_IN_A_CALL,
            )
        return not len(self.waiting)

    def _expand(self, states: np.ndarray) -> np.ndarray:
        """Notes the states and their edges, and gives the new states that those lead to."""
        rates, leaps = self._evaluated(states)
        total = rates.sum(axis=1)
        is_sound = np.isfinite(total) & (rates.min(axis=1) >= -DUST * total)
        is_sound &= not self.walk.in_steps or np.abs(total - 1) < ROW_SUM_TOLERANCE
        source, event = np.nonzero(rates > 0)
        steps = self.jumps[event] if self.walk.leaps or self.upper is not None else None
        for place, (own, count) in enumerate(self.walk.leaps.places if self.walk.leaps else ()):
            fires = np.flatnonzero(event == own)
            values = leaps[source[fires], place]
            is_sound[source[fires][~(np.abs(values) <= 2**30) | (values != np.floor(values))]] = (
                False
            )
            steps[fires, count] += np.nan_to_num(values).clip(-(2**30), 2**30).astype(np.int32)  # type: ignore[index]
        if not is_sound.all():
            with jax.enable_x64():
                raise ModelError(self.walk.explain_fault(states[is_sound.argmin()]))
        if self.upper is not None and steps is not None:
            inside = (states[source] + steps <= self.upper).all(axis=1)
            source, event, steps = source[inside], event[inside], steps[inside]
        moves = self._codes(self.jumps)[:, event] if steps is None else self._codes(steps)
        codes = self._codes(states)[:, source] + moves
        self.edges.append(
            (np.bincount(source, minlength=len(states)), *codes, rates[source, event])
        )
        self.states.append(states)
        new = self.seen.add_new(codes[0])
        return states[source[new]] + (self.jumps[event[new]] if steps is None else steps[new])

    def chain(self) -> ListedChain | ListedSteps:
        if self.is_endless() or not self.finished_within(MOST_STATES):
            raise ModelError(
                f"The model has too many states to list: the limit is {MOST_STATES:,}, or fewer if "
                "they lie along one line. Cut it off with to_chain(upper=...), or use estimate."
            )
        states = np.concatenate(self.states)
        counts, codes, proofs, rates = map(np.concatenate, zip(*self.edges, strict=True))
        order = np.lexsort(states.T[::-1])
        number, own = np.argsort(order).astype(np.int32), self._codes(states)
        by_code = np.argsort(own[0])

        def places_of(wanted: np.ndarray) -> np.ndarray:
            return by_code[np.searchsorted(own[0][by_code], wanted)]

        if (own[1][target := places_of(codes)] != proofs).any():
            raise ModelError(
                "Two states got one code, against odds of a million to one. Use estimate."
            )
        edges = EdgeList(np.repeat(number, counts), number[target], rates, len(states))
        first = number[places_of(self._codes(self.starts)[0])].tolist()
        start = Starts(first, self.model.starts.weights) if self.model.starts else first[0]
        return (ListedSteps if self.walk.in_steps else ListedChain)(edges, start, states[order])


def _upper(given: Any, starts: np.ndarray) -> np.ndarray:
    upper = numbers("upper", [math.inf if x is None else x for x in np.atleast_1d(given)])
    if upper.shape not in ((1,), starts.shape[1:]) or not (starts <= upper).all():
        raise ModelError(
            f"upper must be one number or {starts.shape[1]}, and no less than the start, which is "
            f"{show_state(starts[0])}."
        )
    return upper
