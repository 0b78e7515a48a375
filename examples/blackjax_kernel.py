"""An MCMC kernel is a step model: jaxvr finds the warm-up and gives an interval."""

import blackjax
import jax.numpy as jnp

import jaxvr as vr

SCALES = (1.0, 2.0)


def log_density(position):
    return -0.5 * jnp.sum((position / jnp.array(SCALES)) ** 2)


sampler = blackjax.mala(log_density, step_size=0.6)


def step(state, key, args):
    return sampler.step(key, state)[0]


def squared_length(state, args):
    return jnp.sum(state.position**2)


model = vr.StepModel(step, sampler.init(jnp.array([8.0, -8.0])))
result = vr.estimate(model, squared_length)
print(result, f"\nThe true value is {sum(scale**2 for scale in SCALES)}.")
