"""The actors of stable-baselines3 and of BenchMARL, as plain modules that can be exported."""

import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from mrope_env.agents.meaning import Meaning, check_meaning, meaning_of, observation_size
from mrope_env.agents.saved import check_size, load_network, read_notes, scenario_in
from mrope_env.config import Config, make_config
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.tasks.spaces import Spaces

try:
    import torch
except ImportError as error:
    raise MissingExtraError("Exporting a policy", "export") from error


class Actor(NamedTuple):
    """A network that is ready for export. The fields are arguments of ``write_onnx``."""

    module: torch.nn.Module
    meaning: Meaning
    normalization: Mapping[str, Any] | None = None
    memory_size: int = 0
    n_rows: int | None = None


class _Sb3Actor(torch.nn.Module):
    """Returns a network's mean action. An LSTM's memory holds each layer's h and c in turn."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network, lstm = network, getattr(network, "lstm_actor", None)
        self.memory_size = 2 * lstm.num_layers * lstm.hidden_size if lstm else 0

    def forward(self, observations: Any, memory: Any = None) -> Any:
        network = self.network
        if memory is None:
            return network._predict(observations, deterministic=True).clamp(-1.0, 1.0)
        x, lstm, states = network.pi_features_extractor(observations), network.lstm_actor, []
        for weights, state in zip(lstm.all_weights, memory.chunk(lstm.num_layers, 1), strict=True):
            x, c = torch.lstm_cell(x, state.chunk(2, 1), *weights)
            states += [x, c]
        actions = network._get_action_dist_from_latent(
            network.mlp_extractor.forward_actor(x)
        ).mode()
        return actions.clamp(-1.0, 1.0), torch.cat(states, dim=1)


def _meaning_for(path: Path, notes: dict[str, Any], scenario: Any, settings: dict) -> Meaning:
    """Complete the meaning of a file that records only part of it, from the given scenario."""
    known = {name: value for name, value in notes.get("meaning", {}).items() if value is not None}
    if not known and "action" not in make_config(scenario, **settings).model_fields_set:
        warnings.warn(
            f"'{path}' does not say what its actions mean, so they are taken to be accelerations. "
            "If it was trained with another action, pass it, as in --set action=velocity.",
            stacklevel=2,
        )
    stored = scenario_in(notes)
    config = Config(**stored) if stored else make_config(scenario, **known | settings)
    meaning = meaning_of(config, Spaces(config).sizes)
    check_meaning(path, known, meaning, strict=True)
    return meaning


def sb3_actor(path: Path, scenario: Any, settings: dict[str, Any]) -> Actor:
    """Load a saved model. If the file does not record its scenario, assume the given one."""
    notes = read_notes(path)
    is_complete = "observation" in notes.get("meaning", {})
    meaning = notes["meaning"] if is_complete else _meaning_for(path, notes, scenario, settings)
    check_size(path, notes, observation_size(meaning))
    module = _Sb3Actor(load_network(path, notes["size"], notes["axes"]))
    return Actor(module, meaning, notes.get("normalization"), module.memory_size)


def _mean_actions(policy: Any, rows: Any) -> Any:
    """Return the mean actions (N, A) of a BenchMARL policy, for a whole team's rows (N, size)."""
    from tensordict import TensorDict
    from torchrl.envs.utils import ExplorationType, set_exploration_type

    drones = TensorDict({"observation": rows[None]}, (1, len(rows)))
    with set_exploration_type(ExplorationType.DETERMINISTIC):
        return policy(TensorDict({"agents": drones}, (1,)))["agents", "action"][0]


def _traced(function: Callable[[Any], Any], sample: Any) -> torch.nn.Module:
    """Trace a function into a module, without TorchRL's checks, which ONNX cannot express."""
    from torch.fx.experimental.proxy_tensor import make_fx

    module = make_fx(function, _error_on_data_dependent_ops=False)(sample)
    module.graph.eliminate_dead_code()
    module.recompile()
    return module


def _reload(checkpoint: Path, scratch: str) -> Any:
    """Reload a checkpoint's experiment on the CPU, and let it write only to ``scratch``."""
    from mrope_env.agents.benchmarl import BenchMARLTask, Experiment

    on_cpu = dict.fromkeys(("sampling_device", "train_device", "buffer_device"), "cpu")
    patch = on_cpu | {"restore_map_location": "cpu", "save_folder": scratch}
    try:
        experiment = Experiment.reload_from_file(
            str(checkpoint), patch | {"loggers": [], "create_json": False}
        )
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"BenchMARL cannot reload '{checkpoint}' ({error}). It must lie in the checkpoints "
            "folder of its experiment, with config.pkl beside that, and any code of yours that the "
            "experiment used must be importable."
        ) from None
    if not isinstance(experiment.task, BenchMARLTask):
        raise InputError(
            f"'{checkpoint}' was not trained on a BenchMARLTask, so it flies no drone."
        )
    return experiment


def benchmarl_actor(checkpoint: Path) -> Actor:
    """Load a BenchMARL checkpoint, with the scenario of its own task.

    If a drone's action depends only on its own observation, the actor takes one row at a time, and
    can fly a team of any size. Otherwise it needs a team of the size that it was trained with.
    """
    from mrope_env.agents.benchmarl import quiet

    with (
        tempfile.TemporaryDirectory() as scratch,
        quiet(),
        closing(_reload(checkpoint, scratch)) as experiment,
    ):
        if experiment.model_config.is_rnn:
            raise InputError(
                f"'{checkpoint}' has a recurrent model, whose memory BenchMARL keeps in its "
                "environment. Wrap its cell in a module, and give that to export_policy."
            )
        simulation = experiment.test_env.base_env.simulation
    config, rows = simulation.config, torch.randn(simulation.shape[1], simulation.spaces.size)
    meaning = meaning_of(config, simulation.spaces.sizes)
    policy = experiment.policy.requires_grad_(False)

    def team(all_rows: Any) -> Any:
        return _mean_actions(policy, all_rows)

    def alone(row: Any) -> Any:
        return team(row.expand(config.n_drones, -1))[:1]

    with torch.no_grad():
        if torch.allclose(torch.cat(list(map(alone, rows.split(1)))), team(rows), atol=1e-5):
            return Actor(_traced(alone, rows[:1]), meaning, n_rows=1)
        return Actor(_traced(team, rows), meaning | {"n_drones": len(rows)}, n_rows=len(rows))
