"""Ready models. Each function returns `(model, reward)`, and `answer` gives the true average."""

from jaxvr.zoo._catalogue import Problem, answer, get, names
from jaxvr.zoo._chains import (
    BAYES_FACTORS,
    bayes,
    credit_manager,
    mm1,
    random_walk,
    small_inventory,
    two_state,
)
from jaxvr.zoo._networks import jackson, overflow, reentrant, shortest_queue, tandem
from jaxvr.zoo._populations import epidemic, gene_expression, machine_repair
from jaxvr.zoo._recursions import autoregression, inventory, waiting_time

__all__ = [
    "BAYES_FACTORS",
    "Problem",
    "answer",
    "autoregression",
    "bayes",
    "credit_manager",
    "epidemic",
    "gene_expression",
    "get",
    "inventory",
    "jackson",
    "machine_repair",
    "mm1",
    "names",
    "overflow",
    "random_walk",
    "reentrant",
    "shortest_queue",
    "small_inventory",
    "tandem",
    "two_state",
    "waiting_time",
]
