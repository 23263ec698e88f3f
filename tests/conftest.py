import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.pop("DISPLAY", None)
os.environ.pop("WAYLAND_DISPLAY", None)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already take a core each
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # whichever library imports onnxruntime first
gc.set_threshold(100_000)  # garbage collections are slow once torch is imported

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Begin with the slowest files, so that no worker is left with one at the end."""
    slow = ("swarm", "campaign", "docs", "surroundings", "training", "examples", "results_kept")
    slow += ("space",)
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in slow)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
