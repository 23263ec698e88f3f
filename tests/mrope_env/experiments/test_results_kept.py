"""No result is lost, mixed or cut short, and no flag is dropped without a word."""

import json
import resource
import subprocess
import sys

import pytest
import ray.exceptions as failures

from mrope_env import InputError
from mrope_env.cli.campaign import _parse_axis
from mrope_env.cli.output import shown
from mrope_env.experiments import runners
from mrope_env.experiments.campaign import Cell, Study
from mrope_env.experiments.report import summary_table
from mrope_env.experiments.statistics import summarize
from mrope_env.files.text import claimed
from mrope_env.rendering.sweeps import draw_sweep
from mrope_env.simulation.remote import RemoteError
from tests.helpers import SAVED, forked, invoke, python

BRIEF = ["--set", "max_cycles=2", "--workers", 1, "--out", "out"]
HOVER = "def act(observations): return dict.fromkeys(observations, (0, 0))\n"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def limited(kind, most, *arguments):
    command = [sys.executable, "-m", "mrope_env", *map(str, arguments)]
    limit = lambda: resource.setrlimit(kind, (most, most))  # noqa: E731
    return subprocess.run(command, capture_output=True, text=True, preexec_fn=limit, timeout=200)


def test_a_campaign_does_not_go_on_with_a_changed_file(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,dbh\n0,0,30\n")
    (tmp_path / "own_hover.py").write_text(HOVER)
    sweep = ["campaign", "--vary", "forest=a.csv", "--set", "forest.unit=cm", *BRIEF]
    sweep += ["--policy", "own_hover:act"]
    assert json.loads(invoke(*sweep, "--trials", 1, "--json").stdout)["errors"] == 0
    for name in ("a.csv", "own_hover.py"):
        before = (tmp_path / name).read_text()
        (tmp_path / name).write_text(before.replace("0", "1"))
        for command in (sweep, ["campaign", "--resume", "out"]):
            with pytest.raises(InputError, match=f"'{name}' has changed"):
                invoke(*command, "--trials", 2)
        (tmp_path / name).write_text(before)
    assert len(list(tmp_path.glob("out/trials/*"))) == 1


def test_a_campaign_grows_and_never_shrinks(tmp_path):
    def rows():
        return len((tmp_path / "out/results.csv").read_text().splitlines()) - 1

    sweep = ["campaign", "--vary", "forest.where.site=A,B", *BRIEF]
    sweep += ["--set", f"forest={SAVED / 'stand_two_sites.csv'}"]
    invoke(*sweep, "--trials", 2)
    with pytest.warns(UserWarning, match="keeps all its 4 trials"):
        invoke(*sweep, "--trials", 1)
    assert rows() == 4
    result = invoke("campaign", "--resume", "out", "--trials", 3, "--seed", 5, "--workers", 1)
    assert rows() == 6 and "--seed has no effect" in result.stderr
    with pytest.raises(InputError, match="not timed"):
        invoke(*sweep, "--timed")


@pytest.mark.parametrize("command", ["train", "campaign"])
def test_a_folder_has_one_writer(command, tmp_path):
    with claimed(tmp_path / "out"), pytest.raises(InputError, match="Another run is writing"):
        invoke(command, "--out", "out")
    assert [path.name for path in (tmp_path / "out").iterdir() if path.name != ".lock"] == []


def test_a_killed_runs_claim_is_lifted(tmp_path):
    code = "import os, pathlib; from mrope_env.files.text import claimed\n"
    forked("-c", code + "with claimed(pathlib.Path('out')): os._exit(0)", cwd=tmp_path)
    assert (tmp_path / "out/.lock").exists()
    assert invoke("campaign", *BRIEF, "--trials", 1).exit_code == 0


def test_a_worker_that_cannot_start_ends_the_campaign(tmp_path):
    result = limited(resource.RLIMIT_NOFILE, 16, "campaign", *BRIEF, "--workers", 16)
    assert result.returncode == 1 and "A worker cannot start" in result.stderr
    assert all("error" not in path.read_text()[:25] for path in tmp_path.glob("out/trials/*"))


def test_rays_failures_keep_their_causes():
    assert "memory" in runners._after_failure(failures.OutOfMemoryError(""), failures)["error"]
    with pytest.raises(RemoteError, match=r"lost a node.*--resume"):
        runners._after_failure(failures.NodeDiedError(""), failures)


def test_a_disk_that_fills_in_the_last_line_fails_the_run(tmp_path):
    run = ["run", "--max-cycles", 2, "--no-picture", "--out"]
    invoke(*run, "whole")
    size = (tmp_path / "whole/flight.jsonl").stat().st_size
    result = limited(resource.RLIMIT_FSIZE, size - 20, *run, "cut")
    assert result.returncode == 2 and "log is cut short" in result.stderr


def test_long_names_and_equal_series_stay_apart():
    names = [f"runs/{'x' * 30}{middle}{'y' * 50}/policy.zip" for middle in "ab"]
    summary = summarize([{"error": ""}]) | {"errors": 1}
    summaries = [summary | {"factors": {"policy": name, "dt": 0.1}} for name in names]
    figure = draw_sweep(summaries, False)
    assert len({text.get_text() for text in figure.legends[0].get_texts()}) == 2
    first, second = (container.lines[0] for container in figure.axes[0].containers)
    assert first.get_markersize() > second.get_markersize()
    assert first.get_linestyle() != second.get_linestyle()
    small = [summary | {"factors": {"a": value}} for value in (0.00011, 0.000112)]
    rows = summary_table(Study("s", [Cell({"a": 0}, {})], 1), small)[1]
    assert [shown(row[0]) for row in rows] == ["0.00011", "0.000112"]
    assert (shown(0.0001), shown(0.0004)) == ("0.0001", "0.0004")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("policy=2026-12-20,010,1.10,no", ["2026-12-20", "010", "1.10", "no"]),
        ("forest=2026-12-20,1e3,null", ["2026-12-20", "1e3", None]),
        ("arena=[9,4],[12,6]", [[9, 4], [12, 6]]),
        ("policy=a:b,c.py:d", ["a:b", "c.py:d"]),
    ],
)
def test_names_stay_as_typed(text, values):
    assert [next(iter(cell.factors.values())) for cell in _parse_axis(text)] == values


def test_a_leading_zero_is_not_octal_and_a_huge_seed_is_refused():
    result = invoke("run", "--set", "max_cycles=010", "--no-picture", "--json")
    assert json.loads(result.stdout)["steps"] == 10
    result = invoke("train", "--seed", 2**32)
    assert result.exit_code == 2 and "4294967295" in result.stderr


def test_a_console_may_lack_the_letters_of_a_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    result = python("-m", "mrope_env", "run", "--max-cycles", 1, "--no-picture", "--out", "łąka")
    assert result.returncode == 0 and (tmp_path / "łąka/flight.jsonl").exists()


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--mode", "guard", "--solver", "clarabel"], "--solver has no effect in mode 'guard'"),
        (["--n-drones", 3, "--set", "n_drones=2"], "n_drones is given twice"),
        (["--forest", SAVED / "stand.xlsx", "--set", "n_trees=4"], "n_trees has no effect"),
    ],
)
def test_a_flag_that_has_no_effect_says_so(flags, warning):
    assert warning in invoke("run", "--max-cycles", 1, "--no-picture", *flags).stderr
