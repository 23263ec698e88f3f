import re

import pytest

from tests.helpers import ROOT, python

EXPECTED = {
    "wrap_your_policy.py": ([], "filtered: 389 steps, 0 collisions, success True"),
    "train_and_evaluate.py": ([5000], "training: 0 collisions"),
    "own_task.py": ([], "observations (16, 5, 36), 0 collisions"),
    "benchmarl_mappo.py": ([30_000], "MAPPO: return"),
    "skrl_ppo.py": ([320], "PPO: return"),
    "own_simulator.py": ([], "m, 6 of 6 arrived"),
    "mpe2_spread.py": ([], "bare: at least -"),
    "vmas_navigation.py": ([], "bare: at least -"),
    "velocity_aviary.py": ([], "bare: at least -"),
}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example(script, tmp_path):
    arguments, expected = EXPECTED[script.name]
    result = python(script, *arguments, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert expected in result.stdout
    if script.name in ("benchmarl_mappo.py", "skrl_ppo.py"):
        returns = re.findall(r"return (\S+), (\d+) collisions", result.stdout)
        (before, _), (after, collisions) = returns
        assert float(after) > float(before) + 20 and collisions == "0"
    if "closest approach" in result.stdout:
        assert float(result.stdout.split("closest approach")[1].split()[0]) > 0.3
    if "between rims" in result.stdout:
        assert float(result.stdout.split("filtered: at least")[1].split()[0]) > 0.02


@pytest.mark.parametrize("name", ["mpe2_spread.py", "vmas_navigation.py", "velocity_aviary.py"])
def test_the_glue_is_short(name):
    glue = (ROOT / "examples" / name).read_text().split("# glue")[1].split("# end of glue")[0]
    assert 5 < len([line for line in glue.splitlines()[1:] if line.strip()]) <= 15
