"""Steps a second through `estimate`, compiled, beside the peers."""

import functools
from typing import Any

import numpy as np
import peers
import quantecon
from common import best_rates, print_header, print_machine, print_row, random_chain

import jaxvr as vr

STEPS = 2**16


def ours(model: Any, reward: Any, truth: float, steps: int = STEPS, **options: Any) -> float:
    options = {"method": vr.Crude(), "analysis": vr.Replications()} | options
    result = vr.estimate(model, reward, stop=vr.Steps(steps), **options)
    return checked(result.value, truth, result.steps)


def checked(mean: float, truth: float, steps: float) -> float:
    """A fast loop counts only if it simulates the right thing."""
    if abs(mean - truth) > 0.02 * abs(truth):
        raise RuntimeError(f"A contender found {mean}, not {truth}.")
    return steps


def chain_rates(states: int, successors: int) -> dict[str, float]:
    chain, targets, chances = random_chain(states, successors)
    reward = np.random.default_rng(1).random(states)
    truth, slots = vr.estimate(chain, reward).value, peers.alias_slots(targets, chances)
    theirs, running = quantecon.MarkovChain(chain.matrix()), chances.cumsum(axis=1)
    # A cycle takes about as many steps as there are states, and a run should hold several.
    run = functools.partial(ours, chain, reward, truth, max(STEPS, 8 * states))
    return best_rates(
        {
            "QuantEcon": lambda: theirs.simulate_indices(2_000_000, init=0).size,
            "Numba": lambda: checked(
                peers.numba_chain(targets, running, reward, 4_000_000), truth, 8e6
            ),
            "C": lambda: checked(
                peers.c_chain(slots, reward, 8, STEPS), truth, 8 * peers.C_TILE * STEPS
            ),
            "jaxvr": run,
            "Regenerative": lambda: run(analysis=vr.Regenerative()),
            "folded": lambda: run(method=vr.MultipleEstimates(3)),
        },
        rounds=5 if states < 10_000 else 2,
    )


def main() -> None:
    print_machine()
    print("Millions of steps a second, and jaxvr's ratios.")
    print_header(
        [
            "chain",
            "QuantEcon",
            "Numba",
            "C",
            "jaxvr",
            "/ QuantEcon",
            "/ Numba",
            "/ C",
            "Regenerative",
            "folded control",
        ]
    )
    for states, successors in ((16, 2), (1000, 8), (100_000, 8)):
        rates = chain_rates(states, successors)
        peer_rates, crude = [rates[name] for name in ("QuantEcon", "Numba", "C")], rates["jaxvr"]
        kept = (f"{rates[name] / crude:.0%}" for name in ("Regenerative", "folded"))
        speeds, ratios = (r / 1e6 for r in (*peer_rates, crude)), (crude / r for r in peer_rates)
        print_row(f"{states:,} x {successors}", *speeds, *ratios, *kept)

    print_header(["model", "Numba", "jaxvr", "/ Numba"])
    others = {
        "M/M/1 waiting time, load 0.9": {
            "Numba": lambda: checked(peers.numba_lindley(0.9, 10**7), 9, 2e7),
            "jaxvr": lambda: ours(*vr.zoo.waiting_time(0.9), 9),
        },
        "5 stations in tandem, load 0.8": {
            "Numba": lambda: checked(peers.numba_tandem(5, 0.8, 1, 10**7).mean(), 20, 2e7),
            "jaxvr": lambda: ours(*vr.zoo.tandem(), 20),
        },
    }
    for name, contenders in others.items():
        theirs, crude = best_rates(contenders).values()
        print_row(name, theirs / 1e6, crude / 1e6, crude / theirs)


if __name__ == "__main__":
    main()
