"""A network's time, in pieces within which its staff and its rates of arrival stay the same."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._models.base import gather
from jaxvr._models.schedule import Schedule, Timetable
from jaxvr._networks.layout import Layout, rate_schedule
from jaxvr._networks.table import NEVER
from jaxvr.distributions import Exponential


def timetable_of(layout: Layout, *more: Any) -> Timetable | None:
    return Timetable.of(([s.shifts for s in layout.stations], layout.arrivals, more), False)


class Calendar(eqx.Module):
    """The tables have a last axis of pieces. After the last piece comes the one numbered `loop`."""

    ends: np.ndarray
    loop: np.ndarray
    period: np.ndarray
    servers: tuple  # for each station: a table, or None for a constant
    rates: np.ndarray  # running sums over the Poisson streams
    marks: np.ndarray  # the number of the mark at which a piece begins, or -1
    is_open: np.ndarray  # the piece is within the horizon
    poisson: tuple[int, ...] = eqx.field(static=True)  # the kinds of those streams

    @classmethod
    def of(cls, layout: Layout, marks: np.ndarray, period: float | None, end: float) -> Self:
        """Pieces also begin at `marks`, which repeat with the `period`, and at the `end`."""
        times = np.unique([0, *marks, end])
        times = times[times < (period or np.inf) * (1 - 1e-12)]
        table = timetable_of(layout, cuts := Schedule(times, times, period))
        assert table is not None
        poisson = [k for k, law in enumerate(layout.arrivals) if isinstance(law, Exponential)]
        rates = [rate_schedule(layout.arrivals[k]) or layout.arrivals[k].rate for k in poisson]  # type: ignore[union-attr]
        shifts = [station.shifts for station in layout.stations]
        pieces = np.arange(len(table.starts))
        rates, shifts, since = table.present((rates, shifts, cuts), pieces)
        since = np.asarray(since)
        is_marked = np.isin(since, marks) & (np.diff(since, prepend=-1) != 0)
        return cls(
            np.minimum(table.ends, NEVER),
            np.array(table.loop, np.int32),
            np.array(table.period or 0.0),
            tuple(None if each is None else np.asarray(each, float) for each in shifts),
            np.cumsum([np.broadcast_to(rate, len(pieces)) for rate in [0.0, *rates]], axis=0)[1:],
            np.where(is_marked, np.searchsorted(marks, since), -1).astype(np.int32),
            since < end,
            tuple(poisson),
        )

    @property
    def pieces(self) -> int:
        return len(self.ends)

    def during(self, table: Any, piece: Array) -> Any:
        return table[0] if self.pieces == 1 else gather(table, piece)

    def following(self, piece: Array) -> tuple[Array, Array]:
        """The next piece, and whether a new round begins with it."""
        is_last = piece == self.pieces - 1
        return jnp.where(is_last, self.loop, piece + 1), is_last
