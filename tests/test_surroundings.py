"""Forks, damaged caches, numba's switches, and programs that do not close what they opened."""

import os
import shlex
import sys
import tomllib
import types
from importlib import metadata

import pytest

import mrope_env
from mrope_env import MissingExtraError
from mrope_env.experiments import runners
from mrope_env.filters.core import cache
from tests.helpers import ROOT, forked, invoke, python

KERNEL = """
import numpy as np
from mrope_env.filters.actions import ActionForm
print(ActionForm(False, 0.1, 1.0, 2.0).write(np.ones((1, 2)), np.zeros((1, 2))))
"""
FORK = """
import os, sys, numpy as np, mrope_env
env, twin = (mrope_env.vector_env({}, workers=2) for _ in range(2))
actions = np.full(env.action_space.shape, 0.3)
for each in (env, twin):
    each.reset(seed=0), each.step(actions)
expected = twin.step(actions)[0]
if not os.fork():
    try:
        print(np.array_equal(env.step(actions)[0], expected), flush=True)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
print(np.array_equal(env.step(actions)[0], expected))
"""


@pytest.mark.parametrize(
    ("batch", "child"),
    [("4", "True"), ("256, 'guard'", "True"), ("2, physics='pybullet'", "after the fork")],
)
def test_a_used_batch_in_a_forked_child(batch, child, tmp_path):
    result = forked("-c", FORK.format(batch), cwd=tmp_path)
    in_child, in_parent = result.stdout.splitlines()
    assert child in in_child and in_parent == "True", result.stderr


def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert python("-c", KERNEL).stdout == "[[0.5 0.5]]\n"
    for pattern, content in (("*.nbi", b""), ("*.nbc", b"\x80\x05junk")):
        next(tmp_path.rglob(pattern)).write_bytes(content)
        result = python("-c", KERNEL)
        assert result.stdout == "[[0.5 0.5]]\n" and "damaged" in result.stderr
    assert python("-c", KERNEL).stderr == ""


def test_of_the_processes_that_compile_only_the_first_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    logged, said = "import logging; logging.basicConfig(level='INFO')", []
    for _ in range(2):
        said.append(python("-c", logged + KERNEL).stderr.count("Compiling"))
        next(tmp_path.rglob("*.nbi")).unlink()
    assert said == [1, 0]


def test_with_nowhere_to_cache():
    nowhere = "from numba.core import caching; caching.CacheImpl._locator_classes = []"
    result = python("-c", nowhere + KERNEL)
    assert result.stdout == "[[0.5 0.5]]\n" and result.stderr.count("NUMBA_CACHE_DIR") == 1


def test_kernels_are_compiled_when_numba_is_switched_off(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    result = python("-m", "mrope_env", "run", "--max-cycles", 2, "--no-picture", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    users = "import numba; print(type(numba.njit(lambda: 0)).__name__)"
    assert python("-c", KERNEL + users).stdout == "[[0.5 0.5]]\nfunction\n"


def test_a_kernels_cache_name_follows_every_module_that_it_imports(tmp_path, monkeypatch):
    def digest(second):
        sources = {"first": "", "second": second, "user": "from mrope_env.a import first, second"}
        for name, source in sources.items():
            (tmp_path / name).write_text(source)
            module = types.SimpleNamespace(__file__=tmp_path / name)
            monkeypatch.setitem(sys.modules, f"mrope_env.a.{name}", module)
        cache._source_digest.cache_clear()
        return cache._source_digest("mrope_env.a.user")

    assert digest("BRAKING = 1") != digest("BRAKING = 2")


def test_a_node_swarm_that_is_not_closed_lets_python_exit():
    code = "import mrope_env; from mrope_env.swarm.world import NodeSwarm\n"
    code += "env = NodeSwarm(mrope_env.parallel_env(n_drones=1)); env.reset(seed=0)"
    assert python("-c", code, timeout=200).returncode == 0


def test_a_local_ray_gets_its_own_home_on_any_system(monkeypatch):
    homes = []
    note = lambda *_, **__: homes.extend(map(os.environ.get, ("HOME", "USERPROFILE")))  # noqa: E731
    monkeypatch.setitem(sys.modules, "ray", types.SimpleNamespace(init=note, shutdown=list))
    with runners._ray_session("local", 1):
        assert homes[0] == homes[1] and os.listdir(homes[0]) == ["ray_bootstrap_config.yaml"]  # noqa: PTH208


def test_the_version_and_the_hint_for_an_extra():
    assert invoke("--version").stdout == f"mrope {mrope_env.__version__}\n"
    assert mrope_env.__version__ == metadata.version("mrope-env")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    hint = str(MissingExtraError("", "rl")).partition("pip install ")[2]
    assert shlex.split(hint) == project["optional-dependencies"]["rl"]
