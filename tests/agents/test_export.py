"""From a learning library to an ONNX file, and from there to a flight."""

import csv
import json

import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import VecNormalize

from mrope_env import InputError
from mrope_env.agents import OnnxPolicy, SavedPolicy, save_policy
from mrope_env.agents.benchmarl import BenchMARLTask, quiet
from mrope_env.agents.export import export_policy
from mrope_env.agents.loading import load_policy
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from tests.agents.test_saved import MODELS
from tests.helpers import FIXTURES, ROOT, hold, invoke, long, make, mrope_json, python

EXPORTED = FIXTURES / "v7" / "policy.onnx"  # for preset navigate and action velocity
ITS_TASK = {"preset": "navigate", "action": "velocity"}


def result_of(*arguments):
    return json.loads(invoke(*arguments, "--json").stdout)


def assert_same_actions(first, second, env):
    for seed in range(2):
        observations = env.reset(seed=seed)[0]
        first.reset(), second.reset()
        for _ in range(3):
            expected, actions = (np.array([*p(observations).values()]) for p in (first, second))
            np.testing.assert_allclose(actions, expected, atol=1e-5)
            observations = env.step(hold(env, np.full(expected.shape[1], 0.5)))[0]
    assert expected.std() > 1e-5


@pytest.mark.parametrize("name", ["recurrent", *long(*(n for n in MODELS if n != "recurrent"))])
def test_a_stable_baselines3_model_acts_the_same_with_its_normalization(name, tmp_path):
    slots = VecNormalize(
        SharedPolicyVecEnv(1, "guard", n_drones=1 if name == "ars" else 2), clip_obs=2
    )
    slots.reset(), slots.step(np.ones((slots.num_envs, 2)))
    save_policy(MODELS[name](slots), tmp_path / "policy.zip")
    env = make("guard")
    policy = load_policy(result_of("export", tmp_path)["model"], env)
    assert_same_actions(SavedPolicy(tmp_path / "policy.zip"), policy, env)
    assert str(ROOT).encode() not in (tmp_path / "policy.onnx").read_bytes()


@pytest.mark.long
def test_older_files_take_the_rest_of_their_meaning_from_a_scenario(tmp_path):
    out, old = ("--out", tmp_path / "a.onnx"), FIXTURES / "v2" / "policy.zip"
    with pytest.raises(InputError, match="here is"):
        invoke("export", old, *out)
    assert result_of("export", old, *out, "--set", "lidar_rays=4")["action"] == "velocity"
    first, unused = FIXTURES / "v1" / "policy.zip", ("--set", "action=velocity")
    result = invoke("export", first, "--out", tmp_path / "b.onnx", *unused, "--json")
    assert json.loads(result.stdout)["action"] == "acceleration"
    assert "--set has no effect" in result.stderr
    MODELS["td3"](SharedPolicyVecEnv(1)).save(tmp_path / "bare.zip")
    with pytest.warns(UserWarning, match="does not say what its actions mean"):
        invoke("export", tmp_path / "bare.zip")


def test_a_policy_on_motors_is_trained_resumed_and_logged(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    task = "--preset", "navigate", "--set", "action=motors", "--set", "max_cycles=20"
    result_of("train", *task, "--steps", 300, "--n-envs", 2, "--out", tmp_path)
    result = result_of("train", "--resume", tmp_path, "--steps", 600)
    rows = list(csv.DictReader((tmp_path / "learning_curve.csv").read_text().splitlines()))
    points = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("reward")
    steps, rewards = ([float(row[name]) for row in rows] for name in ("steps", "reward"))
    assert steps == [point.step for point in points] == list(range(10, 641, 10))
    assert rewards == pytest.approx([point.value for point in points], abs=1e-6)
    (flown,) = result_of("evaluate", *task, "--policy", tmp_path, "--episodes", 1)["policies"]
    assert result["collisions"] == flown["collisions"] == 0
    for other in ({"action": "rates"}, {"action": "motors", "dt": 0.01}, {"dimensions": 3}):
        with pytest.raises(InputError, match=r"was trained with (action|dt)"):
            load_policy(str(tmp_path), make(None, preset="navigate", **other))


def test_a_saved_model_may_have_torchs_suffix(tmp_path):
    (tmp_path / "model.pt").write_bytes((FIXTURES / "v1" / "policy.zip").read_bytes())
    assert isinstance(load_policy(str(tmp_path / "model.pt"), make(None)), SavedPolicy)


def mappo(folder, steps):
    task = "--preset", "navigate", "--set", "action=velocity", "--n-drones", 2
    flags = "--algo", "mappo", "--steps", steps, "--n-envs", 2, "--out", folder
    return result_of("train", *task, *flags), task


def test_a_benchmarl_policy_is_trained_resumed_exported_and_flown(tmp_path):
    first, task = mappo(tmp_path, 100)
    resumed = result_of("train", "--resume", tmp_path, "--steps", 200)
    assert (first["steps"], resumed["steps"]) == (128, 256)
    assert len(list(tmp_path.glob("checkpoints/*"))) == 1
    with pytest.raises(InputError, match="Run mrope export"):
        invoke("run", *task, "--policy", tmp_path)
    assert result_of("export", tmp_path)["action"] == "velocity"
    with pytest.raises(InputError, match="holds an earlier policy"):
        invoke("export", tmp_path)
    flags = "--policy", tmp_path / "policy.onnx", "--max-cycles", 5, "--no-picture"
    flags += "--out", tmp_path / "run"
    assert result_of("run", *task[:4], *flags)["steps"] == 5
    with pytest.raises(InputError, match="--set action=velocity"):
        invoke("run", *task[:2], *flags)


@pytest.mark.long
@pytest.mark.parametrize(
    ("algorithm", "shared"), [("Mappo", True), ("Mappo", False), ("Masac", True), ("Iddpg", True)]
)
def test_a_users_own_benchmarl_experiment_acts_the_same(algorithm, shared, tmp_path):
    from benchmarl import algorithms
    from benchmarl.experiment import Experiment, ExperimentConfig
    from benchmarl.models import MlpConfig
    from torchrl.envs.utils import ExplorationType, set_exploration_type

    config = ExperimentConfig.get_from_yaml()
    for kind in ("on_policy", "off_policy"):
        vars(config).update(
            {f"{kind}_n_envs_per_worker": 2, f"{kind}_collected_frames_per_batch": 20}
        )
    vars(config).update(max_n_frames=20, evaluation=False, loggers=[], checkpoint_at_end=True)
    vars(config).update(on_policy_n_minibatch_iters=2, off_policy_n_optimizer_steps=2)
    vars(config).update(
        save_folder=tmp_path, share_policy_params=shared, off_policy_memory_size=100
    )
    task, learner = BenchMARLTask("winding"), getattr(algorithms, f"{algorithm}Config")
    network = MlpConfig([16], torch.nn.Linear, torch.nn.Tanh)
    with quiet():
        (experiment := Experiment(task, learner.get_from_yaml(), network, 0, config)).run()
    policy = OnnxPolicy(result_of("export", experiment.folder_name)["model"])
    with set_exploration_type(ExplorationType.DETERMINISTIC), torch.no_grad():
        drones = experiment.policy(task.get_env_fun(1, True, 9, "cpu")().reset())["agents"][0]
    np.testing.assert_allclose(
        policy.act(drones["observation"].numpy()), drones["action"], atol=1e-5
    )
    assert policy.meaning.get("n_drones") == (None if shared else 5)


@pytest.mark.long
def test_a_benchmarl_policy_reaches_the_emulator_by_commands_alone(tmp_path):
    task = "--preset", "lab", "--set", "action=velocity"
    mrope_json("train", "--algo", "mappo", *task, "--steps", 20_000, "--out", "a", cwd=tmp_path)
    mrope_json("export", "a", cwd=tmp_path)
    flags = "--set", "action=velocity", "--policy", "a/policy.onnx", "--max-cycles", 40
    flown = mrope_json("fly", "--emulate", "--clock", "simulated", *flags, cwd=tmp_path)
    assert (flown["steps"], flown["collisions"], flown["aborted"]) == (40, 0, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"action": "acceleration"}, "action = 'velocity'"),
        ({"action": "motors"}, "dimensions = 2"),
        ({"dimensions": 3}, "dimensions = 2"),
        ({"max_speed": 0.5}, "--set max_speed=1.0"),
        ({"preset": "winding"}, "objective = 'navigate'"),
        ({"lidar_rays": 4}, "lidar_rays = 0"),
        ({"n_walkers": 2}, r"here they are .*walkers \(20\)"),
        ({"observation_fn": lambda state: -state.observations}, r"observation_fn \(54\)"),
    ],
)
def test_a_scenario_in_which_its_numbers_mean_something_else_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_policy(str(EXPORTED), make(None, **ITS_TASK | changes))


def test_another_team_or_physics_is_fine_and_another_period_draws_a_warning():
    env = make(None, **ITS_TASK, n_drones=3, physics="crazyflie", max_acceleration=1.0)
    assert len(load_policy(str(EXPORTED), env)(*env.reset(seed=0))) == 3
    with pytest.warns(UserWarning, match="dt = 0.1"):
        load_policy(str(EXPORTED), make(None, **ITS_TASK, dt=0.14))


def test_a_damaged_foreign_or_newer_file_is_refused(tmp_path):
    whole = EXPORTED.read_bytes()
    for data, message in (
        (whole[:500], "not a whole ONNX model"),
        (whole.replace(b"mrope", b"other"), "does not say what"),
        (whole.replace(b'"version": 1', b'"version": 2'), "Upgrade"),
        (whole.replace(b'["walls", 4]', b'["walls", 5]'), "does not keep to it"),
    ):
        (tmp_path / "a.onnx").write_bytes(data)
        with pytest.raises(InputError, match=message):
            OnnxPolicy(tmp_path / "a.onnx")
    with pytest.raises(InputError, match="no trained policy"):
        invoke("export", tmp_path)


class Noisy(torch.nn.Module):
    def forward(self, observations):
        return torch.randn_like(observations[:, :2])


class Branching(torch.nn.Module):
    def forward(self, observations):
        return observations[:, :2] if observations.sum() > 0 else -observations[:, :2]


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (torch.nn.Linear(54, 3), {}, r"needs \[\(7, 2\)\]"),
        (torch.nn.Linear(54, 2), {"dimensions": 3}, r"shape \(7, 83\)"),
        (torch.nn.Linear(54, 2), {"normalization": {"std": 2}}, "positive scale"),
        (torch.nn.Linear(54, 2), {"normalization": {"scale": 0}}, "positive scale"),
        (lambda rows: rows, {}, "torch.nn.Module"),
        pytest.param(Noisy(), {}, "at random", marks=pytest.mark.long),
        pytest.param(Branching(), {}, "must not branch", marks=pytest.mark.long),
    ],
)
def test_a_module_that_cannot_be_flown_leaves_the_old_file(module, options, message, tmp_path):
    (path := tmp_path / "policy.onnx").write_text("old")
    with pytest.raises(InputError, match=message):
        export_policy(module, path, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_flying_needs_no_torch_and_sends_no_statistics():
    script = (
        "import os, sys; sys.modules['torch'] = None; os.environ.pop('ORT_DISABLE_TELEMETRY', 0)\n"
        "def watch(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'onnxruntime':\n"
        "        print(os.environ['ORT_DISABLE_TELEMETRY'])\n"
        "sys.addaudithook(watch)\n"
        f"from mrope_env.agents import OnnxPolicy; OnnxPolicy({str(EXPORTED)!r})"
    )
    result = python("-c", script)
    assert (result.returncode, result.stdout) == (0, "1\n"), result.stderr
