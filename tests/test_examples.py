import pytest

from tests.helpers import ROOT, python

EXPECTED = {
    "wrap_your_policy.py": ([], "filtered: 389 steps, 0 collisions, success True"),
    "train_and_evaluate.py": ([5000], "training: 0 collisions"),
    "own_simulator.py": ([], "m, 6 of 6 arrived"),
    "stock_aviary.py": ([], "m, 0 warnings from the filter"),
}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example(script, tmp_path):
    arguments, expected = EXPECTED[script.name]
    result = python(script, *arguments, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert expected in result.stdout
    if "closest approach" in result.stdout:
        assert float(result.stdout.split("closest approach")[1].split()[0]) > 0.3
