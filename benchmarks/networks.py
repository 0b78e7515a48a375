"""Networks beside Ciw: `networks.py speed`, and `networks.py agreement` on 20 random ones."""

import multiprocessing
import statistics
import sys
import time
from typing import Any

import ciw_twin
import numpy as np
from common import print_header, print_machine, print_row
from scipy import stats

import jaxvr as vr
from jaxvr import distributions as laws
from jaxvr.distributions import Exponential, LogNormal

TURNS, CIW_RUNS, CIW_TIME = 3, 12, 2000


def call_centre() -> vr.Network:
    agents = vr.Station(LogNormal(-0.125, 0.5), servers=100, patience=Exponential(0.5))
    return vr.Network({"agents": agents}, arrivals={"agents": Exponential(97)})


def production_line() -> vr.Network:
    machine = vr.Station(LogNormal(-0.125, 0.5), capacity=4, when_full="block")
    routing = {i: {i + 1: 1} for i in range(4)}
    return vr.Network(dict.fromkeys(range(5), machine), {0: Exponential(0.8)}, routing)


def _ciws_pace(build: Any) -> tuple[float, float]:
    """Its events a second, and its events in a unit of the model's time."""
    run, events = ciw_twin.simulation(build().layout, 1e9, 0), 0
    node, started = run.find_next_active_node(), time.perf_counter()
    while (seconds := time.perf_counter() - started) < 2:
        run.current_time = node.next_event_date
        node, events = run.event_and_return_nextnode(node), events + 1
    return events / seconds, events / run.current_time


def _our_pace(build: Any) -> tuple[float, vr.Estimate, float]:
    """The cold seconds to 1%, that estimate, and the model's time in a second once compiled."""
    net, started = build(), time.perf_counter()
    found = vr.estimate(net, net.wait())
    cold = time.perf_counter() - started
    for steps in (1000, 20_000):
        again = vr.estimate(
            net, net.wait(), method=vr.Crude(), stop=vr.Steps(steps), replications=512
        )
    time_in_a_step = again.totals[:, 1].sum() / again.choices["kept_steps"]
    return cold, found, time_in_a_step * again.steps / again.seconds


def speed() -> None:
    """An event is one of Ciw's: an arrival, an abandonment or the end of a service."""
    print_header(["model", "Ciw", "jaxvr", "ratio", "mean wait", "seconds to 1%", "ok"])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for build in (call_centre, production_line):
            turns = [
                (*pool.apply(_ciws_pace, [build]), *pool.apply(_our_pace, [build]))
                for _ in range(TURNS)
            ]
            theirs, density, cold, found, covered = zip(*turns, strict=True)
            theirs, density, cold, covered = map(
                statistics.median, (theirs, density, cold, covered)
            )
            ours = density * covered
            print_row(
                build.__name__, theirs, ours, ours / theirs, found[0].value, cold, found[0].ok
            )


def random_network(seed: int) -> vr.Network:
    """Two to four stations. Customers go forwards, and a few come back to the first."""
    random = np.random.default_rng(seed)
    count, classes = random.integers(2, 5), ["a", "b"][: random.integers(1, 3)]
    ranks, is_closed = len(classes) > 1 and random.random() < 0.7, seed % 5 == 4

    def law(mean: float, bounded: bool = False) -> Any:
        options = [
            laws.Uniform(0.2 * mean, 1.8 * mean),
            laws.Triangular(0, 0.5 * mean, 2.5 * mean),
            laws.Empirical(mean * np.array([0.31, 0.57, 0.93, 2.19])),
            Exponential(1 / mean),
            laws.Erlang(3, 3 / mean),
            laws.Gamma(0.7, 0.7 / mean),
            LogNormal(np.log(mean) - 0.18, 0.6),
            laws.Pareto(5, 0.8 * mean),
        ]
        return options[random.integers(3 if bounded else len(options))]

    forms = ["queue", "sharing", "shifts", "block", *["preemptive"] * ranks]
    forms += [] if is_closed else ["lose", "patience"]
    stations: dict[str, vr.Station] = {}
    for place in range(count):
        # Ciw neither shares, preempts nor changes shift rightly for a customer who is blocked.
        may_block = place and all(
            s.discipline in ("fcfs", "priority") and s.shifts is None for s in stations.values()
        )
        form = random.choice(
            [f for f in forms if f != "block" or may_block] + ["block"] * 3 * bool(may_block)
        )
        servers = 1 if form == "preemptive" else int(random.integers(1, 4))
        mean = servers * random.uniform(0.3, 0.55) * (1.6 if form in ("lose", "patience") else 1)
        stations[f"s{place}"] = vr.Station(
            {name: law(mean * random.uniform(0.8, 1.2), form == "shifts") for name in classes},
            vr.Schedule([0, 15], [servers + 1, 0], 20) if form == "shifts" else servers,
            servers + int(random.integers(3)) if form in ("lose", "block") else None,
            form if form in ("sharing", "preemptive") else "priority" if ranks else "fcfs",
            law(2 * mean) if form == "patience" else None,
            "block" if form == "block" else "lose",
        )
    routing = {
        f"s{p}": {f"s{q}": 0.75 if q == p + 1 else 0.125 for q in range(p + 1, count)}
        for p in range(count)
    }
    for name, row in routing.items():
        if name != "s0" and (is_closed or stations["s0"].capacity == np.inf):
            row["s0"] = 1 - sum(row.values()) if is_closed else 0.125 * (sum(row.values()) < 0.9)
        elif is_closed:
            row["s1"] += 1 - sum(row.values())
    if is_closed:
        return vr.Network(stations, None, routing, {("s0", name): 3 for name in classes})
    rate = 1 / len(classes)
    day = Exponential(vr.Schedule([0, 10], [1.3 * rate, 0.7 * rate], 20))
    gaps = {("s0", name): day if random.random() < 0.3 else law(1 / rate) for name in classes}
    return vr.Network(stations, gaps, routing)


def _features(net: vr.Network) -> str:
    layout, found = net.layout, set[str]()
    for station in layout.stations:
        found |= {station.discipline, station.when_full if station.capacity < np.inf else "fcfs"}
        found |= {"shifts"} if station.shifts else {"patience"} if station.patience else set()
    found |= {"closed"} if not layout.is_open else set()
    found |= {"daily rates"} if any(map(ciw_twin.rate_schedule, layout.arrivals)) else set()
    return ", ".join(sorted(found - {"fcfs"}))


def _compared(seed: int) -> tuple:
    net = random_network(seed)
    runs = [ciw_twin.totals(net.layout, CIW_TIME, 100 * seed + run) for run in range(CIW_RUNS)]
    asked = {" ".join(key): getattr(net, key[0])(key[1]) for key in runs[0]}
    found = vr.estimate(net, asked, method=vr.Crude(), stop=vr.Steps(4000), replications=256)
    overlaps, scores = 0, []
    for key, ours in zip(runs[0], found.values(), strict=True):
        top, bottom = np.array([run[key] for run in runs]).T
        theirs = top.sum() / bottom.sum()
        error = stats.sem(top - theirs * bottom) / bottom.mean()
        gap = abs(ours.value - theirs)
        overlaps += gap <= ours.half_width + stats.t.ppf(0.975, CIW_RUNS - 1) * error
        scores.append(gap / np.hypot(ours.stderr, error))
    return seed, _features(net), len(scores), int(overlaps), max(scores)


def agreement(seeds: Any = range(20)) -> None:
    print_header(["seed", "features", "measures", "95% intervals overlap", "largest gap in errors"])
    with multiprocessing.get_context("spawn").Pool() as pool:
        for row in pool.imap(_compared, seeds):
            print_row(*row)


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ["speed", "agreement"]:
        {"speed": speed, "agreement": agreement}[part]()
