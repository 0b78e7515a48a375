"""A jaxvr network rebuilt in Ciw, and its measures from Ciw's records.

Ciw ranks classes at every station alike, and puts a whole new shift beside those on overtime. So
the twin is exact if all queues rank or none does, and if shifts end in a break with nobody on duty.
"""

import math
import random
from typing import Any

import ciw
import numpy as np

from jaxvr import distributions as laws
from jaxvr._networks.layout import Layout, rate_schedule


class _Drawn(ciw.dists.Distribution):
    def __init__(self, draw: Any) -> None:
        self.draw = draw

    def sample(self, t: Any = None, ind: Any = None) -> float:
        return self.draw()


def _law(law: Any, end: float) -> Any:
    if schedule := rate_schedule(law):
        ends = [*schedule.times[1:], schedule.period]
        return ciw.dists.PoissonIntervals(schedule.values.tolist(), ends, 2 * end)
    if law is None:
        return None
    own = {name: np.asarray(value).tolist() for name, value in vars(law).items()}
    return {
        laws.Exponential: lambda: ciw.dists.Exponential(own["rate"]),
        laws.Erlang: lambda: ciw.dists.Gamma(own["k"], 1 / own["rate"]),
        laws.Gamma: lambda: ciw.dists.Gamma(own["power"], 1 / own["rate"]),
        laws.Deterministic: lambda: ciw.dists.Deterministic(own["value"]),
        laws.Uniform: lambda: ciw.dists.Uniform(own["low"], own["high"]),
        laws.LogNormal: lambda: ciw.dists.Lognormal(own["mu"], own["sigma"]),
        laws.Triangular: lambda: ciw.dists.Triangular(own["low"], own["mode"], own["high"]),
        laws.Empirical: lambda: ciw.dists.Empirical(own["samples"]),
        laws.Pareto: lambda: _Drawn(lambda: own["scale"] * random.paretovariate(own["power"])),
    }[type(law)]()


class _Routing(ciw.routing.Probabilistic):
    """Ciw always blocks, so a customer who would be lost is sent out of the network."""

    def __init__(self, layout: Layout, kind: int | None) -> None:
        targets, chances = (
            ((), ()) if kind is None else (layout.targets[kind], layout.chances[kind])
        )
        super().__init__([layout.kinds[k].station + 1 for k in targets], list(map(float, chances)))
        self.room = [math.inf if s.blocks else s.capacity for s in layout.stations]

    def next_node(self, ind: Any) -> Any:
        node = super().next_node(ind)
        is_full = node.id_number > 0 and node.number_of_individuals >= self.room[node.id_number - 1]
        return self.simulation.nodes[-1] if is_full else node


def simulation(layout: Layout, end: float, seed: int) -> Any:
    ciw.seed(seed)
    stations, places = layout.stations, range(len(layout.stations))

    def by_class(make: Any) -> dict[str, list]:
        kinds = [
            [(layout.at(p, c) or [None])[0] for p in places] for c in range(len(layout.classes))
        ]
        return {name: list(map(make, own)) for name, own in zip(layout.classes, kinds, strict=True)}

    def arrivals(kind: int | None) -> Any:
        if kind is not None and (count := layout.population[kind]):
            return ciw.dists.Sequential([1e-9] * count + [math.inf])
        return None if kind is None else _law(layout.arrivals[kind], end)

    def servers(station: Any) -> Any:
        if (shifts := station.shifts) is not None:
            return ciw.Schedule(shifts.values.tolist(), [*shifts.times[1:], shifts.period])
        return math.inf if station.discipline == "sharing" else station.servers

    options: dict[str, Any] = {}
    if any(s.discipline in ("priority", "preemptive") for s in stations):
        preempts = ["resume" if s.discipline == "preemptive" else False for s in stations]
        options["priority_classes"] = ({c: i for i, c in enumerate(layout.classes)}, preempts)
    if any(s.patience is not None for s in stations):
        options["reneging_time_distributions"] = by_class(
            lambda k: None if k is None else _law(layout.patience(k), end)
        )
    routers = by_class(lambda kind: _Routing(layout, kind))
    network = ciw.create_network(
        arrival_distributions=by_class(arrivals),
        service_distributions=by_class(lambda kind: _law(layout.service(kind or 0), end)),
        number_of_servers=list(map(servers, stations)),
        queue_capacities=[
            s.capacity - s.servers if s.capacity < math.inf else math.inf for s in stations
        ],
        routing={name: ciw.routing.NetworkRouting(own) for name, own in routers.items()},
        ps_thresholds=[s.servers if s.discipline == "sharing" else 1 for s in stations],
        **options,
    )
    nodes = [ciw.PSNode if s.discipline == "sharing" else ciw.Node for s in stations]
    return ciw.Simulation(network, node_class=nodes)


def totals(layout: Layout, end: float, seed: int) -> dict[tuple[str, str], tuple[float, float]]:
    """For each measure and station, a sum and what to divide it by, from the middle of one run."""
    run = simulation(layout, end, seed)
    run.simulate_until_max_time(end)
    records = [r for r in run.get_all_records() if 0.1 * end <= r.arrival_date < 0.9 * end]
    found = {}
    for place, name in enumerate(layout.names):
        own = [r for r in records if r.node == place + 1]
        served = [r for r in own if r.record_type == "service"]
        entered = served + [r for r in own if r.record_type == "renege"]
        found["throughput", name] = (len(served), 0.8 * end)
        found["sojourn", name] = (sum(r.exit_date - r.arrival_date for r in entered), len(entered))
        if layout.stations[place].has_a_queue and layout.stations[place].discipline != "preemptive":
            found["wait", name] = (sum(r.waiting_time for r in served), len(served))
    return found
