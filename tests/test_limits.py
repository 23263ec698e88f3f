"""Input past a limit is refused before the work, in little memory."""

import tracemalloc

import numpy as np
import pytest

import mrope_env
from mrope_env import InputError
from mrope_env.simulation.batch import bytes_per_world
from mrope_env.simulation.simulation import choose_filter
from tests.helpers import invoke


@pytest.fixture
def in_little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


little_memory = pytest.mark.usefixtures("in_little_memory")


@little_memory
def test_nested_yaml_aliases(tmp_path):
    lines = ["a0: &a0 [1, 1]"]
    lines += [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 10)]
    (tmp_path / "s.yaml").write_text("\n".join([*lines, "forest: *a9"]))
    with pytest.raises(InputError, match="aliases written out"):
        mrope_env.parallel_env(tmp_path / "s.yaml")


@little_memory
def test_long_yaml(tmp_path, monkeypatch):
    monkeypatch.setattr("mrope_env.files.yaml_text.MAX_VALUES", 5000)  # tracing is slow
    (tmp_path / "s.yaml").write_text("forest:\n" + "- [1.5, 2.5, 0.1]\n" * 1_000_000)
    with pytest.raises(InputError, match="in a CSV file"):
        mrope_env.parallel_env(tmp_path / "s.yaml")


@pytest.mark.parametrize(
    ("row", "count", "message"),
    [("1,2,3\n", 3_000_000, "3,000,001 rows"), ("1," * 999 + "1\n", 21_000, "cells")],
    ids=["long", "wide"],
)
@little_memory
def test_a_huge_table(row, count, message, tmp_path):
    with (tmp_path / "a.csv").open("w") as file:
        file.writelines(["x,y,dbh_cm\n", row * count])
    with pytest.raises(InputError, match=message):
        mrope_env.parallel_env(forest=tmp_path / "a.csv")


@little_memory
def test_a_huge_sweep():
    values = ",".join(map(str, range(1, 1001)))
    with pytest.raises(InputError, match="1,000,000 cells"):
        invoke("campaign", "--vary", f"n_trees={values}", "--vary", f"n_drones={values}")


@little_memory
@pytest.mark.parametrize(
    ("worlds", "settings"),
    [(10**6, {"n_drones": 1024}), (10**9, {}), (10**6, {"n_trees": 100_000})],
)
def test_a_batch_that_the_memory_cannot_hold(worlds, settings):
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB of memory.*Use at most"):
        mrope_env.vector_env(worlds, **settings)


@pytest.mark.parametrize(
    ("mode", "settings"),
    [
        ("guard", {}),
        ("certified", {"n_drones": 12, "disturbance": 0.1, "position_noise": 0.001}),
        ("avoid", {"preset": "crowd", "lidar_rays": 64, "target_knowledge": "estimated"}),
        ("avoid", {"preset": "navigate", "physics": "crazyflie"}),
    ],
)
def test_the_memory_that_a_batch_is_said_to_need(mode, settings):
    peaks = []
    for worlds in (2, 2, 22):  # the first loads the kernels
        tracemalloc.start() if peaks else None
        env = mrope_env.vector_env(worlds, mode, workers=1, **settings)
        kept = env.reset(seed=0), env.step(np.zeros(env.action_space.shape))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        env.close()
    said = bytes_per_world(env.config, choose_filter(env.config, mode, "fast", "shared"))
    assert kept and 0.5 * said < (peaks[2] - peaks[1]) / 20 < said


@pytest.mark.parametrize("worlds", [65_536, 200_000])
def test_a_batch_that_the_first_release_accepted(worlds):
    assert mrope_env.vector_env(worlds, "guard").num_envs == worlds


def test_a_long_reset_shows_its_progress(caplog, monkeypatch):
    monkeypatch.setattr("mrope_env.simulation.simulation._PATIENCE", 0.0)
    mrope_env.vector_env(3, "guard").reset(seed=0)
    assert "2 of 3 worlds" in caplog.text
