"""Finding devices, and running on the one that was chosen."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxvr._errors import ModelError, whole

_REHEARSING = contextvars.ContextVar("rehearsing", default=False)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(wanted: Any) -> tuple[Any, ...]:
    """Local devices from None (all), a count, a name such as "gpu" or "gpu:1", or a list."""
    if isinstance(wanted, Sequence) and not isinstance(wanted, str) and wanted:
        return tuple(dict.fromkeys(device for each in wanted for device in find_devices(each)))
    if isinstance(wanted, jax.Device):
        return (wanted,)
    present = jax.local_devices()
    if wanted is None:
        return tuple(present)
    found: Sequence[Any] = ()
    if isinstance(wanted, str) and not wanted.isdecimal():
        platform, _, index = wanted.lower().partition(":")
        try:
            found = jax.local_devices(backend=platform)
            found = [found[int(index)]] if index else found
        except (RuntimeError, ValueError, IndexError):
            found = ()
    else:
        count = whole("devices", int(wanted) if isinstance(wanted, str) else wanted, 1)
        found = present[:count] if count <= len(present) else ()
    if not found:
        names = ", ".join(f"{device.platform}:{i}" for i, device in enumerate(present))
        raise ModelError(
            f"The device request {wanted!r} cannot be met: this process has {names}. "
            "For an NVIDIA GPU, install jaxvr[cuda]."
        )
    return tuple(found)


@contextlib.contextmanager
def working_on(wanted: Any) -> Iterator[None]:
    """In 64 bits, and with every program that names no device on the first of those wanted."""
    with jax.enable_x64(), jax.default_device(find_devices(wanted)[0]):
        yield


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """Treat a CPU as an accelerator, to try that path where there is no card."""
    token = _REHEARSING.set(True)
    try:
        yield
    finally:
        _REHEARSING.reset(token)


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu" or _REHEARSING.get()


@functools.cache
def need_float64(device: Any) -> None:
    """Some devices refuse float64, and others quietly use less range or fewer bits."""
    numbers = np.array([1 + 2.0**-52, 1e300])
    try:
        with jax.enable_x64():
            doubled = np.asarray(jax.device_put(numbers, device) * 2)
    except (RuntimeError, TypeError, ValueError):
        doubled = np.zeros(2)
    if not np.array_equal(doubled, 2 * numbers):
        raise ModelError(
            f"The device {device.device_kind!r} has no float64, which long sums and small "
            'probabilities need. Use devices="cpu", or --device cpu.'
        )
