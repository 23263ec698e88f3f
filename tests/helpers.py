import json
import multiprocessing
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import mrope_env
from mrope_env.filters import SafetyFilterWrapper

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SAVED = FIXTURES / "as_saved"  # made up, in the shapes that other programs and people save
MAPS = FIXTURES / "maps"  # made up too
TASKS = ["winding", "evasive", "crowd", "navigate"]
ALL_TASKS = [*TASKS, "room"]  # which is flown only in 3D
PHYSICS = ["point_mass", "pybullet"]
LAB = {  # a wall with a door of 1.2 m, and a table
    "arena": [9, 5],
    "n_trees": 0,
    "target_speed": 0.3,
    "polygons": [
        [[0, -2.5], [0.1, -2.5], [0.1, 0.2], [0, 0.2]],
        [[0, 1.4], [0.1, 1.4], [0.1, 2.5], [0, 2.5]],
        [[1.5, -0.2], [2.2, -0.5], [2.5, 0.2], [1.8, 0.5]],
    ],
}


def make(mode="certified", **overrides):
    env = mrope_env.parallel_env(**overrides)
    return env if mode is None else SafetyFilterWrapper(env, mode)


def write_ros_map(folder, pixels, resolution=0.1, image="map.pgm", **keys):
    from PIL import Image

    Image.fromarray(pixels).save(folder / image)
    usual = {"origin": [0, 0, 0], "negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}
    keys = {"image": image, "resolution": resolution} | usual | keys
    (folder / "map.yaml").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    return folder / "map.yaml"


def outside_data(folder, name):
    """Return a file that the repository does not hold, or skip. See CONTRIBUTING.md."""
    if "MROPE_DATA" not in os.environ:
        pytest.skip("MROPE_DATA is not set.")
    return Path(os.environ["MROPE_DATA"], folder, f"{name}.csv")


def hold(env, action=(0.0, 0.0)):
    return {agent: np.array(action, dtype=np.float32) for agent in env.agents}


def episode(env, policy, seed):
    """Yield the result of each step."""
    observations, infos = env.reset(seed=seed)
    policy.reset()
    while env.agents:
        result = env.step(policy(observations, infos))
        observations, infos = result[0], result[4]
        yield result


def same(a, b):
    """Say whether two nests of dicts, sequences and arrays are equal to the last bit."""
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) or getattr(a, "dtype", None) == np.dtype(object):
        return len(a) == len(b) and all(map(same, a, b))
    return np.array_equal(a, b)


def python(*arguments, cwd=None, timeout=300):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


def _in_fork(*arguments):
    from tests import warm

    warm.run(*arguments)


def forked(*arguments, cwd, timeout=300):
    """Do as ``python`` does, but in a fork of a process that has ``tests/warm.py`` loaded."""
    server, arguments = multiprocessing.get_context("forkserver"), list(map(str, arguments))
    server.set_forkserver_preload(["tests.warm"])
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        order = arguments, cwd, dict(os.environ), (out.name, err.name)
        process = server.Process(target=_in_fork, args=order)
        process.start()
        process.join(timeout)
        process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, out.read(), err.read())


def long(*cases):
    """Leave some of a test's cases to ``make test-long``."""
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


def brief_and_long(name, brief, large):
    """Run a test with a small sample, and with a large one under ``make test-long``."""
    return pytest.mark.parametrize(name, [brief, *long(large)])


def mrope(*arguments, cwd):
    return forked("-m", "mrope_env", *arguments, cwd=cwd)


def mrope_json(*arguments, cwd):
    result = mrope(*arguments, "--json", cwd=cwd)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def glide(safety, p, v, policy, steps, **arguments):
    """Fly a double integrator through an array filter, and yield each step's p, v and result."""
    dt, p, v = safety.settings.dt, np.array(p, dtype=float), np.array(v, dtype=float)
    for _ in range(steps):
        result = safety.step(p, v, policy(p, v), **arguments)
        p, v = p + dt * v + dt**2 / 2 * result.accelerations, v + dt * result.accelerations
        yield p, v, result


def printed_flags(message):
    """Return the flags that a refusal ends in, as a shell would split them."""
    last = message.strip().splitlines()[-1]
    return shlex.split(last[last.index("--set ") :])


def invoke(*arguments):
    """Run a command in this process, and return its result. Our errors are raised."""
    from typer.testing import CliRunner

    from mrope_env.cli import app

    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
