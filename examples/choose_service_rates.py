"""Share a budget of service rate among stations in tandem, to keep the fewest customers waiting.

Kleinrock's square-root rule gives the best answer here, so the descent can be checked.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxvr as vr

jax.config.update("jax_enable_x64", True)
ARRIVAL, PRICES, BUDGET = 1.0, np.array([1.0, 2.0, 4.0]), 12.0
SPARE = BUDGET - ARRIVAL * PRICES.sum()


def service_rates(logits):
    """Every choice of logits keeps all stations stable and spends the whole budget."""
    return ARRIVAL + SPARE * jax.nn.softmax(logits) / PRICES


def customers(logits, key):
    model, reward = vr.zoo.tandem(3, ARRIVAL, service_rates(logits))
    control = vr.PoissonControl(vr.Polynomial(2))
    return vr.long_run_average(model, reward, key, steps=500, replications=256, method=control)


optimiser = optax.adam(optax.cosine_decay_schedule(0.15, 60))


@jax.jit
def improve(logits, memory, key):
    updates, memory = optimiser.update(jax.grad(customers)(logits, key), memory)
    return optax.apply_updates(logits, updates), memory


logits = jnp.array([0.5, 0.0, -0.3])
memory = optimiser.init(logits)
for key in jax.random.split(jax.random.key(0), 60):
    logits, memory = improve(logits, memory, key)

rates = np.asarray(service_rates(logits))
best_rates = ARRIVAL + SPARE / np.sqrt(PRICES) / np.sqrt(PRICES).sum()
cost, best_cost = (
    vr.zoo.answer("tandem", stations=3, load=ARRIVAL, service=mu) for mu in (rates, best_rates)
)
print(
    f"Found {rates.round(3)} with {cost:.4f} customers; the best is {best_rates.round(3)} with "
    f"{best_cost:.4f}."
)
