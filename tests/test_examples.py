import re

import pytest

from tests.helpers import ROOT, forked

NUMBER = r"(-?[\d.]+)"
TRAINED = rf"return {NUMBER}, \d+ collisions.*return {NUMBER}, (\d+) collisions"
FILTERED = (
    [],
    rf"bare: at least {NUMBER}.*filtered: at least {NUMBER}",
    lambda bare, filtered: bare < 0.0 and filtered > 0.02,
)
# The arguments, the figures that it must print, and what must hold of them.
EXPECTED = {
    "wrap_your_policy.py": (
        [],
        r"filtered: (\d+) steps, (\d+) collisions, success True",
        lambda *found: found == (389, 0),
    ),
    "train_and_evaluate.py": (
        [2000],
        r"training: (\d+) collisions.*new forest: .*, (\d+) collisions",
        lambda *collisions: collisions == (0, 0),
    ),
    "own_task.py": ([], r"observations \(16, 5, 36\), (\d+) collisions", lambda n: n == 0),
    "formation_task.py": (
        [],
        rf"{NUMBER} m before, {NUMBER} m after, (\d+) collisions",
        lambda before, after, collisions: after < before / 3 and collisions == 0,
    ),
    "benchmarl_mappo.py": ([6000], TRAINED, lambda _, __, collisions: collisions == 0),
    "skrl_ppo.py": ([32], TRAINED, lambda _, __, collisions: collisions == 0),
    "own_simulator.py": (
        [],
        rf"closest approach {NUMBER} m, (\d+) of 6 arrived",
        lambda closest, arrived: closest > 0.3 and arrived == 6,
    ),
    "pyflyt_quadrotor.py": (
        [],
        r"bare: (\d+) steps.*shielded: (\d+) steps",
        lambda bare, shielded: bare > 100 and shielded == 0,
    ),
    "mpe2_spread.py": FILTERED,
    "vmas_navigation.py": FILTERED,
    "velocity_aviary.py": FILTERED,
}


def figures(name, arguments, pattern, folder):
    result = forked(ROOT / "examples" / name, *arguments, cwd=folder)
    assert result.returncode == 0, result.stderr
    found = re.search(pattern, result.stdout, re.DOTALL)
    assert found, result.stdout
    return list(map(float, found.groups()))


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example(name, tmp_path):
    arguments, pattern, holds = EXPECTED[name]
    found = figures(name, arguments, pattern, tmp_path)
    assert holds(*found), found


@pytest.mark.long
@pytest.mark.parametrize(("name", "steps"), [("benchmarl_mappo.py", 30_000), ("skrl_ppo.py", 320)])
def test_another_library_learns(name, steps, tmp_path):
    before, after, collisions = figures(name, [steps], TRAINED, tmp_path)
    assert after > before + 20 and collisions == 0


def test_a_task_is_short():
    assert len((ROOT / "examples" / "formation_task.py").read_text().splitlines()) < 80


@pytest.mark.parametrize("name", ["mpe2_spread.py", "vmas_navigation.py", "velocity_aviary.py"])
def test_the_glue_is_short(name):
    glue = (ROOT / "examples" / name).read_text().split("# glue")[1].split("# end of glue")[0]
    assert 5 < len([line for line in glue.splitlines()[1:] if line.strip()]) <= 15
