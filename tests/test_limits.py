"""Input past a limit is refused before the work, in little memory."""

import tracemalloc

import pytest

import mrope_env
from mrope_env import InputError
from tests.helpers import invoke


@pytest.fixture
def in_little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


pytestmark = pytest.mark.usefixtures("in_little_memory")


def test_nested_yaml_aliases(tmp_path):
    lines = ["a0: &a0 [1, 1]"]
    lines += [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 10)]
    (tmp_path / "s.yaml").write_text("\n".join([*lines, "forest: *a9"]))
    with pytest.raises(InputError, match="aliases written out"):
        mrope_env.parallel_env(tmp_path / "s.yaml")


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
def test_a_huge_table(row, count, message, tmp_path):
    with (tmp_path / "a.csv").open("w") as file:
        file.writelines(["x,y,dbh_cm\n", row * count])
    with pytest.raises(InputError, match=message):
        mrope_env.parallel_env(forest=tmp_path / "a.csv")


def test_a_huge_sweep():
    values = ",".join(map(str, range(1, 1001)))
    with pytest.raises(InputError, match="1,000,000 cells"):
        invoke("campaign", "--vary", f"n_trees={values}", "--vary", f"n_drones={values}")


@pytest.mark.parametrize(
    ("worlds", "settings"),
    [(976, {"n_drones": 1024}), (200_000, {}), (1000, {"n_trees": 100_000})],
)
def test_a_huge_batch(worlds, settings):
    with pytest.raises(InputError, match="num_envs"):
        mrope_env.vector_env(worlds, **settings)
