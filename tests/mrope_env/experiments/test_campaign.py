"""``mrope campaign``."""

import csv
import re
import subprocess
import sys
import time

import psutil
import pytest

from tests.helpers import mrope, mrope_json

SWEEP = ["campaign", "--vary", "n_drones=3,5", "--vary", "policy=tracker,random", "--trials", "15"]
SWEEP += ["--set", "max_cycles=50", "--set", "target_speed=0.5", "--set", "disturbance=0.2"]


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def one_core(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    return folder / "one", mrope_json(*SWEEP, "--workers", 1, "--out", "one", cwd=folder)


def test_the_csv_is_tidy_and_agrees_with_run(one_core, tmp_path):
    rows = rows_of(one_core[0] / "results.csv")
    assert len({(row["n_drones"], row["policy"], row["seed"]) for row in rows}) == len(rows) == 60
    options = ("--n-drones", 5, "--policy", "random", "--seed", 14, *SWEEP[-6:], "--no-picture")
    alone = mrope_json("run", *options, cwd=tmp_path)
    assert float(rows[-1]["mean_tracking_error"]) == alone["mean_tracking_error"]
    assert one_core[1]["studies"]["sweep"][0]["success_rate"] == 1.0


@pytest.mark.parametrize(
    "where", [["--workers", 2], ["--workers", 2, "--ray-address", "local"]], ids=str
)
def test_results_are_identical_wherever_they_run(where, one_core, tmp_path):
    mrope_json(*SWEEP, *where, "--out", "other", cwd=tmp_path)
    assert (tmp_path / "other/results.csv").read_bytes() == (
        one_core[0] / "results.csv"
    ).read_bytes()


def test_a_killed_campaign_resumes(one_core, tmp_path):
    def finished():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/trials/sweep*.json")}

    command = [sys.executable, "-m", "mrope_env", *SWEEP, "--out", "out", "--json"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while len(finished()) < 5 and process.poll() is None:
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children()
        process.kill()
    before = finished()
    assert 5 <= len(before) < 60
    damaged, _ = before.popitem()
    damaged.write_text('{"vers')
    mrope_json("campaign", "--resume", "out", cwd=tmp_path)
    assert before.items() <= finished().items()
    assert (tmp_path / "out/results.csv").read_bytes() == (one_core[0] / "results.csv").read_bytes()
    assert all(not w.is_running() or w.status() == psutil.STATUS_ZOMBIE for w in workers)
    other = mrope("campaign", "--vary", "n_drones=4", "--out", "out", cwd=tmp_path)
    assert other.returncode == 2 and "another campaign" in other.stderr


def test_a_crashed_trial_is_recorded_and_users_text_stays_text(tmp_path):
    (tmp_path / "=bad.py").write_text(
        "import os\n"
        "def raises(observations): raise ValueError('<script>$x^$</script>')\n"
        "def dies(observations): os._exit(3)\n"
    )
    policies = "policy==bad.py:raises,=bad.py:dies,tracker"
    result = mrope_json("campaign", "--vary", policies, "--trials", 2, "--workers", 1, cwd=tmp_path)
    rows = rows_of(tmp_path / result["csv"])
    assert [row["success"] for row in rows] == ["False"] * 4 + ["True"] * 2
    assert rows[0]["policy"] == "'=bad.py:raises" and "ValueError" in rows[0]["error"]
    assert "process died" in rows[2]["error"] and result["errors"] == 4
    page = (tmp_path / result["report"]).read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("vary", "message"),
    [("n_dron=3", "Did you mean"), ("target_speed=0.2,7", "faster"), ("mode=safe", "filter mode")],
)
def test_a_bad_cell_is_refused_before_any_trial(vary, message, tmp_path):
    result = mrope("campaign", "--vary", vary, cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_papers_campaign_in_brief(tmp_path):
    result = mrope_json("campaign", "paper", "--quick", "--out", "paper", cwd=tmp_path)
    assert set(result["studies"]) == {"mission", "speed", "density_time", "team_time", "team"}
    assert result["errors"] == 0
    assert all(cell["collisions"] == 0 for study in result["studies"].values() for cell in study)
    assert len(rows_of(tmp_path / "paper" / "timings.csv")) == 10
    page = (tmp_path / result["report"]).read_text()
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 7


def test_a_campaign_varies_the_dimensions_and_agrees_with_run(tmp_path):
    scene = "--preset", "navigate", "--set", "max_cycles=30"
    sweep = "--vary", "dimensions=2,3", "--trials", 1, "--workers", 1, "--out", "out"
    mrope_json("campaign", *scene, *sweep, cwd=tmp_path)
    alone = mrope_json("run", *scene, "--set", "dimensions=3", "--no-picture", cwd=tmp_path)
    errors = [float(row["mean_tracking_error"]) for row in rows_of(tmp_path / "out/results.csv")]
    assert errors[0] != errors[1] == alone["mean_tracking_error"]
