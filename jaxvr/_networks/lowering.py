"""Choosing a network's model: counts where they suffice, and a clock for each customer if not."""

import math
from collections.abc import Callable
from typing import Any

from jaxvr._errors import ModelError
from jaxvr._models.base import Model, is_traced
from jaxvr._networks import counts, traffic
from jaxvr._networks.clocked import ClockedNetwork
from jaxvr._networks.layout import Layout
from jaxvr._networks.measures import UNBOUNDED, Certain, Measure, Slight
from jaxvr._networks.meters import Total
from jaxvr._questions.base import rewritten
from jaxvr._questions.by_time import ByTime
from jaxvr._questions.derived import Ratio
from jaxvr._questions.histogram import Histogram
from jaxvr._questions.quantile import Quantile

# How a reward is used: for its mean, for its means over time, or for its law.
_MEAN, _OVER_TIME, _LAW = range(3)


def lower(layout: Layout, reward: Any, horizon: Any) -> tuple[Model, Any]:
    uses, is_steady = list[tuple[Any, int]](), horizon is None
    rewritten(reward, lambda each, inside: uses.append((each, _use(inside))))
    measures = [(each, use) for each, use in uses if isinstance(each, Measure)]
    for each, use in uses:
        _check(layout, each, use)
    caveat = None
    if is_steady and not is_traced(layout):
        traffic.check_steady_state(layout)
        if any(each.what in UNBOUNDED and use != _LAW for each, use in measures):
            caveat = traffic.heavy_tail(layout)
    reasons = [_against_counts(layout, each, use, is_steady) for each, use in measures]
    reason = next(filter(None, [counts.objection(layout, horizon), *reasons]), None)
    model: Model = ClockedNetwork(layout, reason, caveat) if reason else counts.model(layout)
    plain: Callable = _on_clocks if reason else counts.reward

    def change(each: Any, use: int) -> Any:
        if not isinstance(each, Measure) or use == _LAW:
            return plain(layout, each)
        if each.what == "utilisation":
            return Ratio(plain(layout, each.but("serving")), plain(layout, each.but("on_duty")))
        found = plain(layout, each)
        if each.is_per_customer and reason:
            # A slice of time has its own count of customers.
            found = Total(each, False)
            found = found if use == _OVER_TIME else Ratio(found, Total(each, True))
        known = each.certain(layout)
        return found if known is None else Certain(known, found)

    def averaged_in_a_summary(each: Any, inside: tuple) -> Any:
        found = change(each, _use(inside))
        if is_steady or not any(isinstance(question, Slight) for question in inside):
            return found
        is_a_sum = not (each.is_per_customer or each.what == "utilisation")
        return Ratio(found, plain(layout, Measure("time"))) if is_a_sum else found

    return model, rewritten(reward, averaged_in_a_summary)


def _on_clocks(layout: Layout, reward: Any) -> Any:
    return reward


def _use(inside: tuple) -> int:
    if any(isinstance(each, Quantile | Histogram) for each in inside):
        return _LAW
    return _OVER_TIME if any(isinstance(each, ByTime) for each in inside) else _MEAN


def _check(layout: Layout, reward: Any, use: int) -> None:
    if not isinstance(reward, Measure):
        if hasattr(reward, "__self__"):
            raise ModelError('Call the measure, as in net.wait() or net.wait("desk").')
        if not callable(reward):
            raise ModelError(
                'A network\'s reward is a measure such as net.wait("desk"), or a function '
                f"reward(x, args) of the numbers at its stations, not {type(reward).__name__}."
            )
        return
    if not (kinds := reward.kinds(layout)):
        raise ModelError(f"The class {reward.customer_class!r} never reaches {reward.station!r}.")
    if reward.what == "throughput" and use == _LAW:
        raise ModelError("throughput is a rate of departures, so it has no quantile or histogram.")
    is_whole_stay = reward.is_per_customer or reward.what == "throughput"
    if is_whole_stay and reward.station is None and all(layout.stays[k] for k in kinds):
        raise ModelError(
            f"These customers never leave the network, so {reward.what} needs a station, as in "
            f"net.{reward.what}({layout.names[0]!r})."
        )


def _against_counts(layout: Layout, measure: Measure, use: int, is_steady: bool) -> str | None:
    """Why counts cannot give this measure, if so. Means for a customer come by Little's law."""
    if not measure.is_per_customer:
        return None
    if use != _MEAN or not is_steady or measure.what == "served_within":
        return f"it follows each customer's {measure.what.replace('served_within', 'wait')}"
    is_whole_stay = measure.station is None
    if is_whole_stay and (any(layout.stays) or (measure.customer_class and layout.changes_class)):
        return "it follows each customer from entering to leaving"
    if measure.what != "wait":
        return None
    kinds = measure.kinds(layout)
    if any(layout.patience(kind) is not None for kind in kinds):
        return "Little's law does not give the wait when customers abandon"
    if any(layout.station_of(kind).discipline == "preemptive" for kind in kinds):
        return "Little's law does not give the wait when service is interrupted"
    routed = {to for kind in kinds for to in layout.targets[kind]}
    if is_whole_stay and any(
        layout.station_of(to).capacity < math.inf and not layout.station_of(to).blocks
        for to in routed
    ):
        return "Little's law does not give the wait when customers are lost on the way"
    return None
