"""Which server of a network is worth speeding up? One run gives every derivative."""

import numpy as np

import jaxvr as vr


def build(theta):
    return vr.zoo.jackson(arrivals=theta["arrivals"], service=theta["service"])


theta = {"arrivals": np.array([0.3, 0.2, 0.05]), "service": np.array([0.9, 0.8, 0.7])}
slopes = vr.gradient(build, theta, stop=vr.Precision(relative=0.02))
print(slopes)

best = int(np.argmin(slopes.value["service"]))
print(
    f"Speed up station {best}: each 0.01 of rate removes "
    f"{-0.01 * slopes.value['service'][best]:.3f} customers."
)
