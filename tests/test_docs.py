"""Every code block of the README and docs/ runs, page by page, in one folder for each page.

A block marked ``hardware`` needs real drones, and one marked ``long`` takes minutes. Both are left
out. One with ``title=name`` is saved
under that name for the page's later blocks. ``make`` is only asked what it would do, since these
tests are what ``make test`` runs; the ``mrope`` command of ``make demo`` then flies ten steps.
``pip`` is left to tests/test_packaging.py.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, forked, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
MAKE = (
    f'make() {{ command make -C "{ROOT}" -n "$@" > plan\n'
    'grep -o "mrope run.*" plan | sed "s/$/ --max-cycles 10/" | bash -e; }\n'
    'pip() { test "$*" = "install ."; }\n'
)


def case(page):
    return pytest.param(
        page, id=page.name, marks=[pytest.mark.realtime] * (page.name == "hardware.md")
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
            (tmp_path / mark.removeprefix("title=")).write_text(code)
        elif mark not in ("hardware", "long"):
            for result in results_of(language, code, tmp_path):
                assert result.returncode == 0, f"{code}\n{result.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_readmes_first_example_needs_no_extra():
    extras = "pybullet gym_pybullet_drones torch stable_baselines3 cflib zenoh ray"
    extras += " imageio mpe2 rerun onnxruntime"
    absent = f"import sys; sys.modules.update(dict.fromkeys({extras.split()}))\n"
    install, example = (code for _, _, code in BLOCK.findall(PAGES[0].read_text())[:2])
    result = python("-c", absent + example)
    assert install.startswith("pip install .") and result.returncode == 0, result.stderr
