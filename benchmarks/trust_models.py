"""Families of awkward models for the trust benchmark. Each has a formula for its answer."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxvr as vr
from jaxvr.distributions import Exponential, Normal, Uniform

Numbers = dict[str, Any]
Random = np.random.Generator
SWITCHED = [[1, 0], [-1, 0], [0, 1], [0, -1]]
ORDINARY = "ordinary"


@dataclasses.dataclass(frozen=True)
class Family:
    kind: str
    draw: Callable[[Random], Numbers]  # the first of these is the one that is differentiated
    build: Callable[[Numbers], tuple[Any, Callable]]
    truth: Callable[[Numbers], float]
    # Which states show the difficulty. A recorded series without any cannot betray it.
    telling: Callable[[Any, Numbers], Any] | None = None


def between(random: Random, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(low * (high / low) ** random.random())


def first(x: Any, p: Numbers) -> Any:
    return x[0]


def itself(x: Any, p: Numbers) -> Any:
    return x


def level(x: Any, p: Numbers) -> Any:
    return x["level"]


def birth_death_mean(up: np.ndarray, down: np.ndarray) -> float:
    """`up[n]` leads from n to n + 1, and `down[n]` back."""
    logs = np.r_[0, np.cumsum(np.log(up / down))]
    return float(np.average(np.arange(len(logs)), weights=np.exp(logs - logs.max())))


# Event models.


def servers(p: Numbers) -> tuple:
    def rates(x: Any, p: Numbers) -> list:
        return [p["load"] * p["servers"] * (x[0] < p["room"]), jnp.minimum(x[0], p["servers"])]

    return vr.EventModel([[1], [-1]], rates, [0], p), first


def servers_truth(p: Numbers) -> float:
    if p["room"] > 10**6:
        return p["load"] / (1 - p["load"]) if p["load"] < 1 else math.inf
    busy = np.minimum(np.arange(1, p["room"] + 1), p["servers"])
    return birth_death_mean(np.full(p["room"], p["load"] * p["servers"]), busy)


def line(p: Numbers) -> tuple:
    def rates(x: Any, p: Numbers) -> list:
        return [p["arrival"], 1.0 * (x[0] > 0), p["second"] * (x[1] > 0)]

    return vr.EventModel([[1, 0], [-1, 1], [0, -1]], rates, [0, 0], p), lambda x, p: x[0] + x[1]


def modulated(p: Numbers) -> tuple:
    """Molecules are made at a rate that a switch sets, and each decays at rate 1."""

    def rates(x: Any, p: Numbers) -> list:
        made = jnp.where(x[1] == 1, p["high"], p["low"])
        return [made, 1.0 * x[0], p["on"] * (x[1] == 0), p["off"] * (x[1] == 1)]

    return vr.EventModel(SWITCHED, rates, [0, 0], p), first


def modulated_truth(p: Numbers) -> float:
    return (p["high"] * p["on"] + p["low"] * p["off"]) / (p["on"] + p["off"])


def draw_stiff_switch(random: Random) -> Numbers:
    on = between(random, 1e-6, 1e-1)
    return {
        "low": 2.0,
        "high": between(random, 3, 20),
        "on": on,
        "off": on * between(random, 0.2, 5),
    }


def draw_rare_switch(random: Random) -> Numbers:
    on = between(random, 1e-10, 1e-4)
    off = min(on * between(random, 10, 1e4), 0.5)
    return {"low": 2.0, "high": between(random, 5, 200), "on": on, "off": off}


def potential(n: Any, p: Numbers, xp: Any) -> Any:
    """Wells 20 apart, the first at 10, on a slope."""
    return p["barrier"] / 2 * xp.cos(np.pi * n / 10) + p["slope"] * n / 20


def wells(p: Numbers) -> tuple:
    def rates(x: Any, p: Numbers) -> list:
        up, down = (potential(x[0], p, jnp) - potential(x[0] + move, p, jnp) for move in (1, -1))
        return [jnp.exp(up / 2) * (x[0] < p["top"]), jnp.exp(down / 2) * (x[0] > 0)]

    return vr.EventModel([[1], [-1]], rates, [10], p), first


def draw_wells(random: Random) -> Numbers:
    top = 20 * int(random.integers(2, 5))
    return {"slope": random.uniform(-2, 2), "barrier": random.uniform(2, 25), "top": top}


def wells_truth(p: Numbers) -> float:
    n = np.arange(p["top"] + 1)
    return float(np.average(n, weights=np.exp(-potential(n, p, np))))


def cycle(p: Numbers) -> tuple:
    """A machine goes round its phases, so the jump chain has their number as its period."""

    def rates(x: Any, p: Numbers) -> list:
        return [
            p["rate"] * (x[0] == 0) + 1.0 * (x[0] > 0) * (x[0] < phases - 1),
            x[0] == phases - 1,
        ]

    phases = int(p["phases"])
    return vr.EventModel([[1], [1 - phases]], rates, [0], p), first


def cycle_truth(p: Numbers) -> float:
    return p["phases"] * (p["phases"] - 1) / 2 / (p["phases"] - 1 + 1 / p["rate"])


def fined_queue(p: Numbers) -> tuple:
    return servers(p)[0], lambda x, p: x[0] + p["fine"] * (x[0] >= p["limit"])


def draw_fined_queue(random: Random) -> Numbers:
    load, chance = random.uniform(0.3, 0.7), between(random, 1e-11, 1e-3)
    limit = round(math.log(chance) / math.log(load))
    fine = between(random, 0.01, 10) / chance
    return {"load": load, "servers": 1, "room": 10**9, "limit": limit, "fine": fine}


def near_one(random: Random) -> float:
    return 1 + random.choice([-1, 1, 1]) * between(random, 1e-4, 1e-1)


EVENT_MODELS = {
    "servers": Family(
        ORDINARY,
        lambda r: {
            "load": r.uniform(0.3, 0.9),
            "servers": int(r.integers(1, 12)),
            "room": int(r.integers(15, 200)),
        },
        servers,
        servers_truth,
    ),
    "line": Family(
        ORDINARY,
        lambda r: {"arrival": r.uniform(0.2, 0.8), "second": r.uniform(0.95, 2)},
        line,
        lambda p: sum(p["arrival"] / (rate - p["arrival"]) for rate in (1, p["second"])),
    ),
    "slow switch": Family("stiff rates", draw_stiff_switch, modulated, modulated_truth),
    "rare switch": Family("rare modes", draw_rare_switch, modulated, modulated_truth),
    "wells": Family("several wells", draw_wells, wells, wells_truth),
    "busy queue": Family(
        "overload",
        lambda r: {"load": near_one(r), "servers": 1, "room": 10**9},
        servers,
        servers_truth,
    ),
    "cycle": Family(
        "periods",
        lambda r: {"rate": r.uniform(0.2, 2), "phases": int(r.choice([2, 3, 6, 24]))},
        cycle,
        cycle_truth,
    ),
    "fined queue": Family(
        "rare costs",
        draw_fined_queue,
        fined_queue,
        lambda p: servers_truth(p) + p["fine"] * p["load"] ** p["limit"],
    ),
}


# Step models.


def reverting(p: Numbers) -> tuple:
    def step(x: Any, noise: Any, p: Numbers) -> Any:
        return p["mean"] + p["memory"] * (x - p["mean"]) + jnp.sqrt(1 - p["memory"] ** 2) * noise

    return vr.StepModel(step, 0.0, Normal(), p), itself


def waits(p: Numbers) -> tuple:
    noise = (Exponential(p["load"]), Exponential(1.0))
    return vr.StepModel(lambda x, e, p: jnp.maximum(x + e[1] - e[0], 0), 0.0, noise, p), itself


def waits_truth(p: Numbers) -> float:
    return p["load"] / (1 - p["load"]) if p["load"] < 1 else math.inf


def two_speeds(p: Numbers) -> tuple:
    """A noisy level on top of one that creeps towards its mean."""

    def step(x: Any, noise: Any, p: Numbers) -> Any:
        slow = x["slow"] + p["pull"] * (p["mean"] - x["slow"]) + jnp.sqrt(p["pull"]) * noise[0] / 4
        return {"slow": slow, "level": slow + noise[1]}

    return vr.StepModel(step, {"slow": 0.0, "level": 0.0}, (Normal(), Normal()), p), level


def regimes(p: Numbers) -> tuple:
    def step(x: Any, noise: Any, p: Numbers) -> Any:
        raised = jnp.where(x["raised"], noise[0] >= p["off"], noise[0] < p["on"])
        target = jnp.where(raised, p["high"], p["low"])
        return {"raised": raised, "level": (x["level"] + target) / 2 + noise[1]}

    return vr.StepModel(step, {"raised": False, "level": 0.0}, (Uniform(), Normal()), p), level


def metropolis(p: Numbers) -> tuple:
    def step(x: Any, noise: Any, p: Numbers) -> Any:
        proposal = x + jnp.where(noise[0] < 0.5, 1, -1)
        likely = jnp.log(noise[1]) < potential(x, p, jnp) - potential(proposal, p, jnp)
        return jnp.where(likely & (proposal >= 0) & (proposal <= p["top"]), proposal, x)

    return vr.StepModel(step, 10, (Uniform(), Uniform()), p), itself


def seasons(p: Numbers) -> tuple:
    def step(x: Any, noise: Any, p: Numbers) -> Any:
        target = p["mean"] + p["swing"] * jnp.sin(2 * jnp.pi * x["clock"] / p["period"])
        return {"clock": (x["clock"] + 1) % p["period"], "level": (x["level"] + target) / 2 + noise}

    return vr.StepModel(step, {"clock": 0, "level": 0.0}, Normal(), p), level


def fined_level(p: Numbers) -> tuple:
    return reverting(p)[0], lambda x, p: x + p["fine"] * (x > p["limit"])


def draw_fined_level(random: Random) -> Numbers:
    chance = between(random, 1e-11, 1e-3)
    fine, limit = between(random, 0.03, 30) / chance, 3 + stats.norm.isf(chance)
    return {"mean": 3.0, "memory": random.uniform(0, 0.9), "limit": limit, "fine": fine}


STEP_MODELS = {
    "reverting": Family(
        ORDINARY,
        lambda r: {"mean": r.uniform(1, 5), "memory": r.uniform(-0.9, 0.95)},
        reverting,
        lambda p: p["mean"],
    ),
    "waits": Family(ORDINARY, lambda r: {"load": r.uniform(0.2, 0.8)}, waits, waits_truth),
    "two speeds": Family(
        "stiff rates",
        lambda r: {"mean": r.uniform(0.5, 3), "pull": between(r, 1e-6, 1e-2)},
        two_speeds,
        lambda p: p["mean"],
        lambda x, p: x["slow"].mean(axis=0) > 0.1,  # of the noise's deviation
    ),
    "regimes": Family(
        "rare modes", draw_rare_switch, regimes, modulated_truth, lambda x, p: x["raised"]
    ),
    "metropolis": Family("several wells", draw_wells, metropolis, wells_truth, lambda x, p: x > 20),
    "busy waits": Family("overload", lambda r: {"load": near_one(r)}, waits, waits_truth),
    "seasons": Family(
        "periods",
        lambda r: {
            "mean": r.uniform(5, 20),
            "swing": r.uniform(1, 10),
            "period": int(r.choice([7, 24, 52, 365, 1440])),
        },
        seasons,
        lambda p: p["mean"],
    ),
    "fined level": Family(
        "rare costs",
        draw_fined_level,
        fined_level,
        lambda p: p["mean"] + p["fine"] * stats.norm.sf(p["limit"] - p["mean"]),
        lambda x, p: x > p["limit"],
    ),
}
