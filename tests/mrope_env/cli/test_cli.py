"""``mrope run``, ``replay`` and ``scenario``, and flight logs."""

import json

import imageio.v3 as imageio
import numpy as np
import pytest
from PIL import Image

import mrope_env
from mrope_env import Config, InputError
from mrope_env.agents.loading import load_policy
from mrope_env.files.flight_log import read_flight_log
from mrope_env.files.text import replacing
from tests.helpers import make, mrope, mrope_json


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    options = ("--physics", "pybullet", "--max-cycles", 6, "--animation", "--seed", 2)
    return folder, mrope_json("run", *options, "--out", "a", cwd=folder)


def test_run_reports_what_its_log_shows(flight):
    folder, report = flight
    log = read_flight_log(folder / report["log"])
    errors = np.linalg.norm(log.series("positions").mean(axis=1) - log.series("target"), axis=1)[1:]
    assert (report["success"], report["collisions"], report["steps"]) == (True, 0, 6)
    assert report["mean_tracking_error"] == pytest.approx(errors.mean())
    assert report["max_tracking_error"] == pytest.approx(errors.max())
    assert report["min_drone_distance"] > 0.2 and report["min_tree_clearance"] > 0.0
    assert Image.open(folder / report["animation"]).n_frames == 7
    assert np.asarray(Image.open(folder / report["picture"])).std() > 10


def test_replay_redraws_and_films(flight):
    folder, report = flight
    replayed = mrope_json("replay", "a", "--animation", "film.mp4", cwd=folder)
    assert replayed["max_tracking_error"] == report["max_tracking_error"]
    assert (folder / replayed["picture"]).read_bytes() == (folder / report["picture"]).read_bytes()
    assert imageio.imread(folder / "film.mp4").shape == (7, 480, 480, 3)


def test_a_truncated_log_opens_up_to_where_it_ends(flight, tmp_path):
    lines = (flight[0] / flight[1]["log"]).read_text().splitlines(keepends=True)
    (tmp_path / "cut.jsonl").write_text("".join(lines[:5]) + lines[5][:80])
    result = mrope("replay", "cut.jsonl", "--json", cwd=tmp_path)
    assert "truncated: it ends after 3 steps" in result.stderr
    assert json.loads(result.stdout)["steps"] == 3 and json.loads(result.stdout)["truncated"]


def test_a_newer_log_is_refused(tmp_path):
    (tmp_path / "new.jsonl").write_text('{"format": "mrope-flight-log", "version": 5}\n')
    with pytest.raises(InputError, match=r"version 5.*Upgrade"):
        read_flight_log(tmp_path / "new.jsonl")


def test_a_crash_with_no_filter_is_reported(tmp_path):
    report = mrope_json(
        "run", "--mode", "none", "--policy", "ram-drone", "--no-picture", cwd=tmp_path
    )
    assert (
        not report["success"] and report["collisions"] >= 2 and report["min_drone_distance"] < 0.2
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--mode", "gard"], "Did you mean 'guard'"),
        (["run", "--policy", "trackr"], "Did you mean 'tracker'"),
        (["run", "--policy", "nowhere:f"], "Cannot import"),
        (["run", "--forest", "[red]x.csv"], "'[red]x.csv': No such file"),
        (["run", "--set", "n_drones"], "KEY=VALUE"),
        (["run", "--set", "tracker.kp=-1"], "kp = -1"),
        (["run", "--seed", "x"], "--seed"),
        (["run", "--out", "a"], "earlier flight"),
        (["run", "--out", "a/flight.png/b"], "Not a directory"),
        (["replay", "a/flight.png"], "not a flight log"),
        (["replay", "a", "--picture", "x.doc"], "picture type"),
        (["evaluate", "--policy", "gone.zip"], "not a whole saved model"),
    ],
)
def test_a_mistake_gives_a_short_message(arguments, message, flight):
    result = mrope(*arguments, cwd=flight[0])
    assert result.returncode == 2 and result.stdout == ""
    assert message in result.stderr and "Traceback" not in result.stderr
    assert len(result.stderr) < 500


@pytest.mark.parametrize("preset", ["default", "paper_hardware"])
def test_the_printed_scenario_is_complete_and_loads(preset, tmp_path):
    text = mrope("scenario", "--preset", preset, cwd=tmp_path).stdout
    (tmp_path / "s.toml").write_text(text)
    assert mrope_env.parallel_env(tmp_path / "s.toml").config == Config(preset=preset)
    absent = [n for n in Config.model_fields if f"{n} = " not in text and f"[{n}]" not in text]
    assert absent == ["task", "reward_fn", "observation_fn", "scenario_fn"]  # a file runs no code
    assert max(len(line) for line in text.splitlines()) <= 100


@pytest.mark.parametrize("name", ["both", "one", "Stateful", "factory"])
def test_a_users_callable_is_a_policy(name, tmp_path):
    (tmp_path / "my_pilot.py").write_text(
        "def both(observations, infos): return {a: [0.5, 0] for a in infos}\n"
        "def one(observations): return both(observations, observations)\n"
        "def factory(env): return lambda o, i: {a: [0.5, 0] for a in env.agents}\n"
        "class Stateful:\n"
        "    def reset(self): self.x = 0.5\n"
        "    def __call__(self, o, i): return {a: [self.x, 0] for a in o}\n"
    )
    env = make()
    policy, start = load_policy(f"{tmp_path}/my_pilot.py:{name}", env), env.reset(seed=0)
    policy.reset()
    assert policy(*start) == {agent: [0.5, 0] for agent in env.agents}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "result.csv").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "result.csv") as draft:
        draft.write_text("half")
        draft.write_text(str(1 / 0))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
