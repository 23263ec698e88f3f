"""What a release promises: its names and signatures, and that stored files keep opening.

``fixtures/api.txt`` may gain lines and optional arguments, and must lose none. Regenerate it with
``python -m tests.test_promises``. The files under ``fixtures/v*`` must never be changed.
"""

import enum
import importlib
import inspect
import pickle
import shutil

import pydantic
import pytest
import typer

import mrope_env
from mrope_env.agents import SavedPolicy
from mrope_env.agents.loading import load_policy
from mrope_env.cli import app
from mrope_env.experiments.flight import fly_mission
from mrope_env.experiments.store import read_plan
from mrope_env.files.flight_log import read_flight_log
from mrope_env.hardware.fleet import read_fleet
from mrope_env.swarm.network import read_network
from tests.helpers import FIXTURES, hold, make, mrope, mrope_json

V1, V2, V3, V4, V6, V7, V8, V9, V10 = (FIXTURES / f"v{n}" for n in (1, 2, 3, 4, 6, 7, 8, 9, 10))
MODULES = [
    "mrope_env",
    "mrope_env.filters",
    "mrope_env.tasks",
    "mrope_env.agents",
    "mrope_env.agents.sb3",
    "mrope_env.agents.torchrl",
    "mrope_env.agents.benchmarl",
    "mrope_env.agents.layer",
    "mrope_env.agents.export",
    "mrope_env.hardware",
]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def settings_of(name, model):
    for key, field in model.model_fields.items():
        if isinstance(field.default, pydantic.BaseModel):
            yield from settings_of(f"{name}.{key}", type(field.default))
        else:
            yield f"{name}.{key}"


def lines_of(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif inspect.ismodule(value):
        yield from (f"{name}.{key}" for key in value.__all__)
    elif not inspect.isclass(value) or issubclass(value, BaseException):
        yield name
    elif issubclass(value, pydantic.BaseModel):
        yield from settings_of(name, value)
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{key} = {member.value}" for key, member in value.__members__.items())
    else:
        yield name + signature(value)
        for key, method in inspect.getmembers(value, inspect.isfunction):
            if method.__module__.startswith("mrope_env") and (key == "__call__" or key[0] != "_"):
                yield f"{name}.{key}{signature(method)}"


def public_api():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from lines_of(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield " ".join(["mrope", name, *option.opts, *option.secondary_opts])


def test_exported_names_signatures_and_flags():
    assert set(public_api()) == set((FIXTURES / "api.txt").read_text().splitlines())


def test_a_version_1_scenario_opens():
    config = mrope_env.parallel_env(V1 / "scenario.toml").config
    assert (config.n_drones, config.dt, config.arena) == (4, 0.14, (-4.5, 4.5, -2.0, 2.0))
    assert (config.tracker.kp, config.tracker.anticipate) == (3.75, False)


def test_version_2_adds_polygons_to_scenarios_and_flight_logs():
    assert read_flight_log(V1 / "flight.jsonl").header["config"]["polygons"] == []
    assert mrope_env.parallel_env(V1 / "scenario.toml").config.polygons == ()
    triangle = [[2.0, 1.0], [3.0, 1.0], [2.0, 1.5]]
    assert read_flight_log(V2 / "flight.jsonl").header["config"]["polygons"] == [triangle]
    (corners,) = mrope_env.parallel_env(V2 / "scenario.toml").config.polygon_corners()
    assert corners.tolist() == triangle


def test_version_3_adds_options_to_a_scenarios_files():
    assert mrope_env.parallel_env(V3 / "scenario.toml").config.forest == (
        (2.5, 1.0, 0.155),
        (9.5, 2.0, 0.22),
    )


def test_version_4_adds_any_outline_giving_way_and_sightings():
    config = mrope_env.parallel_env(V4 / "scenario.toml").config
    assert [len(piece) for piece in config.polygon_corners()] == [4, 4, 2]
    assert (config.give_way, config.mover_range, config.mover_delay) == (True, 5.0, 0.2)
    assert config.mover_noise == 0.1


def test_version_5_of_a_scenario_and_3_of_a_flight_log_add_heights():
    config, log = mrope_env.parallel_env(V6 / "scenario.toml").config, read_flight_log(V6)
    obstacles = config.given_obstacles()
    assert (config.dimensions, config.goals[0], config.lidar_size) == (3, (2.0, 0.0, 2.0), 8)
    assert obstacles.trees[:, 3:].tolist() == [[0.0, 0.6]] and obstacles.polygon_tags[0, 1] == 1.2
    assert log.series("positions").shape == (9, 2, 3) and log.header["polygons"][0]["top"] == 1.2
    assert "polygon 0" in log.steps[-1]["causes"][0] and len(log.steps[-1]["cause_points"][0]) == 3


def test_the_next_versions_add_commands_to_the_rotors():
    env, log = make("auto", config=V7 / "scenario.toml"), read_flight_log(V7)
    assert (env.config.action, env.config.rate_noise, env.config.dt) == ("motors", 0.05, 0.02)
    assert log.series("attitudes").shape == log.series("thrusts").shape == (5, 2, 4)
    observations, _ = env.set_state(pickle.loads((V7 / "state.pickle").read_bytes()))
    assert env.snapshot().attitudes == pytest.approx(log.series("attitudes")[-1])
    assert not any(env.step(load_policy(str(V7), env)(observations))[2].values())


def test_the_next_versions_add_a_link_a_least_margin_and_the_references_past():
    assert (read_fleet(V1 / "fleet.toml").link, read_fleet(V8 / "fleet.toml").link) == (
        "cflib",
        "crazyswarm2",
    )
    env = make("guard", config=V8 / "scenario.toml")
    state, expected = pickle.loads((V8 / "state.pickle").read_bytes())
    env.set_state(state)
    assert (env.config.tracking_margin, state["version"]) == (0.25, 6)
    assert env.step(hold(env, (0, 1)))[0]["drone_0"] == pytest.approx(expected, abs=1e-5)


def test_the_next_versions_add_a_map():
    env = make("avoid", config=V9 / "scenario.toml")
    state, expected = pickle.loads((V9 / "state.pickle").read_bytes())
    env.set_state(state)
    assert (env.config.arena, env.config.goals[1], state["version"]) == ((0, 8, 0, 6), (1, 5), 7)
    assert env.step(hold(env, (0, 1)))[0]["drone_0"] == pytest.approx(expected, abs=1e-5)


def test_a_version_1_export_still_flies_well():
    env = make("auto", preset="navigate", action="velocity")
    assert fly_mission(env, load_policy(str(V7 / "policy.onnx"), env), seed=0).success


def test_a_version_1_fleet_and_network_open():
    fleet = read_fleet(V1 / "fleet.toml")
    assert fleet.drones[0].parameters == {"ctrlMel.mass": 0.032}
    assert (fleet.capture.kind, fleet.target.stamped, fleet.obstacles) == (
        "vicon",
        True,
        {"pillar": 0.2},
    )
    assert read_network(V1 / "network.toml").elsewhere == (1,)


def test_a_version_1_flight_log_opens(tmp_path):
    assert read_flight_log(V1 / "flight.jsonl").series("positions").shape == (4, 2, 2)
    replayed = mrope_json("replay", V1 / "flight.jsonl", "--picture", "a.png", cwd=tmp_path)
    assert (replayed["success"], replayed["steps"], replayed["truncated"]) == (True, 3, False)
    assert (replayed["max_deviation"], replayed["tracking_margin"]) == (0.0, 0.05)


@pytest.mark.parametrize(("task", "error"), [("crowd", 0.0564268), ("navigate", 15.2030014)])
def test_a_flight_log_of_release_0_2_gives_the_figures_that_it_gave(task, error, tmp_path):
    log = FIXTURES / "717dcd9" / f"{task}.jsonl"
    replayed = mrope_json("replay", log, "--picture", "a.png", cwd=tmp_path)
    assert replayed["mean_tracking_error"] == pytest.approx(error, abs=1e-5)


def test_a_version_1_campaign_opens_without_being_flown_again(tmp_path):
    shutil.copytree(V1 / "campaign", tmp_path / "old")
    (tmp_path / "old" / "results.csv").unlink()
    assert mrope_json("campaign", "--resume", "old", cwd=tmp_path)["trials"] == 2
    assert (tmp_path / "old/results.csv").read_text() == (V1 / "campaign/results.csv").read_text()


def test_a_version_1_campaign_is_extended_in_the_newest_version(tmp_path):
    shutil.copytree(V1 / "campaign", tmp_path / "old")
    result = mrope("campaign", "--resume", "old", "--trials", 3, cwd=tmp_path)
    assert result.returncode == 0 and "begun with release 0.1.0" in result.stderr
    assert read_plan(tmp_path / "old").files == {}
    rows = (tmp_path / "old/results.csv").read_text().splitlines()
    assert set(rows) > set((V1 / "campaign/results.csv").read_text().splitlines())


def test_a_version_2_campaign_opens_without_the_files_that_it_named(tmp_path):
    shutil.copytree(V2 / "campaign", tmp_path / "old")
    assert list(read_plan(tmp_path / "old").files) == ["stand.csv"]
    assert mrope_json("campaign", "--resume", "old", cwd=tmp_path)["trials"] == 1
    assert (tmp_path / "old/results.csv").read_text() == (V2 / "campaign/results.csv").read_text()


def test_a_version_3_campaign_goes_on_in_the_map_that_it_holds(tmp_path):
    shutil.copytree(V10 / "campaign", tmp_path / "old")
    assert mrope_json("campaign", "--resume", "old", "--trials", 2, cwd=tmp_path)["trials"] == 2
    assert read_plan(tmp_path / "old").base["map"] == read_plan(V10 / "campaign").base["map"]
    *stored, added = (tmp_path / "old/results.csv").read_text().splitlines()
    assert stored == (V10 / "campaign/results.csv").read_text().splitlines()
    assert "True" in added


def test_a_version_1_mappo_checkpoint_goes_on_training(tmp_path):
    shutil.copytree(V10 / "mappo", tmp_path / "old")
    result = mrope_json("train", "--resume", "old", "--steps", 384, cwd=tmp_path)
    assert (result["steps"], result["collisions"]) == (384, 0)


def test_a_version_1_policy_still_flies_well():
    policy = SavedPolicy(V1 / "policy.zip")
    report = fly_mission(make(), policy, seed=0)
    assert report.success and report.episode_return > 0.9 * report.steps
    assert fly_mission(make(n_drones=8, physics="pybullet", max_cycles=100), policy, seed=0).success


if __name__ == "__main__":
    (FIXTURES / "api.txt").write_text("\n".join(public_api()) + "\n")
