import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run only the statistical tests, on a GPU")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--gpu"):
        return
    items[:] = [item for item in items if item.get_closest_marker("statistical")]
    if jax.default_backend() != "gpu":
        for item in items:
            item.add_marker(pytest.mark.skip(reason="JAX finds no GPU"))


@pytest.fixture
def outside():
    """The folder of public benchmark models and other tools' files."""
    if "JAXVR_OUTSIDE_DATA" not in os.environ:
        pytest.skip("JAXVR_OUTSIDE_DATA is not set")
    return Path(os.environ["JAXVR_OUTSIDE_DATA"])


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    seen = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(autouse=True)
def own_cache_folder(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
