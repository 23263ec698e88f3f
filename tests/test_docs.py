"""Every code block of the README and docs/ runs, page by page, in one folder for each page.

A block marked ``hardware`` needs real drones, and one marked ``long`` takes minutes. Both are left
out. One with ``title="name"`` is saved under that name for the page's later blocks. A ``text``
block is output. ``make`` is only asked what it would do, since these tests are what ``make test``
runs; the ``mrope`` command of ``make demo`` then flies ten steps. ``pip`` is left to
tests/test_packaging.py, so here it only has to name extras that exist.
"""

import doctest
import importlib
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from mrope_env import Config
from mrope_env.config.rotors import AVIARY_DRONE
from mrope_env.filters import Shield
from tests.helpers import ROOT, forked, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = "|".join(PROJECT["optional-dependencies"])
MAKE = (
    f'make() {{ command make -C "{ROOT}" -n "$@" > plan\n'
    'grep -o "mrope run.*" plan | sed "s/$/ --max-cycles 10/" | bash -e; }\n'
    f'pip() {{ [[ "$*" =~ ^install\\ \\.(\\[({EXTRAS})(,({EXTRAS}))*\\])?$ ]]; }}\n'
)


def case(page):
    return pytest.param(
        page,
        id=page.relative_to(ROOT).as_posix(),
        marks=[pytest.mark.realtime] * (page.name == "hardware.md"),
    )


def briefly(code):
    """Cut a tutorial's minutes of training and evaluation down to seconds."""
    return re.sub(
        r"--episodes \d\d+", "--episodes 2", re.sub(r"--steps \d{5,}", "--steps 4000", code)
    )


def results_of(language, code, folder):
    """Yield the result of each command. Only a block that needs a shell gets one."""
    if language == "python":
        yield forked("-c", code, cwd=folder)
    elif re.fullmatch(r"(mrope [^<>|&$\\\n]*\n)+", code):
        for line in code.splitlines():
            yield forked("-m", "mrope_env", *shlex.split(line, comments=True)[1:], cwd=folder)
    else:
        assert language == "sh"
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        options = {"capture_output": True, "text": True, "timeout": 400}
        yield subprocess.run(
            ["bash", "-ec", MAKE + code], cwd=folder, env=os.environ | path, **options
        )


@pytest.mark.parametrize("page", [case(page) for page in PAGES if "```" in page.read_text()])
def test_code_blocks_run(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    blocks = BLOCK.findall(page.read_text())
    assert 2 * len(blocks) == page.read_text().count("```")
    for language, mark, code in blocks:
        if mark.startswith("title="):
            (tmp_path / mark.split('"')[1]).write_text(code)
        elif mark not in ("hardware", "long") and language != "text":
            for result in results_of(language, briefly(code), tmp_path):
                assert result.returncode == 0, f"{code}\n{result.stderr}"


@pytest.mark.parametrize(
    "module",
    ["filters.safety_filter", "filters.guarded_reference", "filters.shield", "agents.layer"],
)
def test_the_examples_in_docstrings_give_their_output(module):
    failed, tried = doctest.testmod(importlib.import_module(f"mrope_env.{module}"))
    assert tried and not failed


def test_the_readmes_first_example_needs_no_extra():
    extras = "pybullet gym_pybullet_drones torch stable_baselines3 cflib zenoh ray"
    extras += " imageio mpe2 rerun onnxruntime"
    absent = f"import sys; sys.modules.update(dict.fromkeys({extras.split()}))\n"
    install, example = (code for _, _, code in BLOCK.findall(PAGES[0].read_text())[:2])
    result = python("-c", absent + example)
    assert install.startswith("pip install .") and result.returncode == 0, result.stderr


def has_row(page, label, margins):
    row = " | ".join([label, *(f"{margin:.2f} m" for margin in margins)])
    return f"\n| {row} |\n" in (ROOT / "docs" / page).read_text()


@pytest.mark.parametrize(
    ("label", "settings"),
    [
        ("`point_mass` or `pybullet`", {}),
        ("`point_mass` or `pybullet`", {"physics": "pybullet"}),
        ("`pybullet` with `simulate_downwash`", {"physics": "pybullet", "simulate_downwash": True}),
        ("`crazyflie`, 2.1+", {"physics": "crazyflie"}),
        ("`crazyflie`, Brushless", {"physics": "crazyflie", "airframe": "brushless"}),
    ],
)
def test_the_table_of_margins_in_3d_has_the_derived_ones(label, settings):
    configs = [Config(dimensions=3, max_acceleration=limit, **settings) for limit in (1.0, 1.5)]
    assert has_row("space.md", label, [config.tracking_margin for config in configs])


@pytest.mark.parametrize(
    ("label", "airframe"),
    [
        ("Crazyflie 2.1+", "2.1+"),
        ("Crazyflie Brushless", "brushless"),
        ("The CF2X of gym-pybullet-drones", AVIARY_DRONE),
    ],
)
def test_the_table_of_the_shields_margins_has_the_derived_ones(label, airframe):
    noise = {"position_noise": 0.002, "velocity_noise": 0.02}
    noise |= {"attitude_noise": 0.01, "rate_noise": 0.05}
    shields = [Shield(airframe, dt=0.02, **errors) for errors in ({"mass_error": 0.0}, {}, noise)]
    assert has_row("motors.md", label, [shield.settings.tracking_margin for shield in shields])
