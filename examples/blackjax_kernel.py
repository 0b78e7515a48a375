"""An MCMC kernel is a step model: a logistic regression's posterior means, with Stein controls."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxvr as vr

random = np.random.default_rng(0)
features = np.column_stack([np.ones(100), random.normal(size=(100, 2))])
outcomes = random.random(100) < 1 / (1 + np.exp(-features @ [0.5, -1.0, 0.8]))


def log_posterior(weights):
    """With independent normal priors of variance 25."""
    scores = features @ weights
    return jnp.sum(outcomes * scores - jax.nn.softplus(scores)) - weights @ weights / 50


sampler = blackjax.mala(log_posterior, step_size=0.05)


def step(state, key, args):
    return sampler.step(key, state)[0]


with jax.enable_x64():
    model = vr.StepModel(step, sampler.init(jnp.zeros(3)))

results = vr.estimate(
    model,
    {f"weight {i}": lambda state, args, i=i: state.position[i] for i in range(3)},
    method=vr.SteinControl(lambda state, args: log_posterior(state.position)),
    stop=vr.Steps(1000),
    replications=512,
)
for name, result in results.items():
    print(f"{name}: {result}")
