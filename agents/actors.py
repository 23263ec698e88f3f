"""The actors of stable-baselines3 and of BenchMARL, as plain modules that can be exported."""

import tempfile
import warnings
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from mrope_env.agents.meaning import Meaning, check_meaning, meaning_of, observation_size
from mrope_env.agents.saved import check_size, load_network, read_notes
from mrope_env.config import Config, make_config
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.tasks.spaces import Spaces

try:
    import torch
except ImportError as error:
    raise MissingExtraError("Exporting a policy", "export") from error


class Actor(NamedTuple):
    """The arguments of ``write_onnx``, but for the path."""

    module: torch.nn.Module
    meaning: Meaning
    normalization: Mapping[str, Any] | None = None
    memory_size: int = 0


class _Sb3Actor(torch.nn.Module):
    """Takes a network's mean action. With an LSTM, the memory has each layer's h and c in a row."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network, lstm = network, getattr(network, "lstm_actor", None)
        self.memory_size = 2 * lstm.num_layers * lstm.hidden_size if lstm else 0

    def forward(self, observations: Any, memory: Any = None) -> Any:
        network = self.network
        if memory is None:
            return network._predict(observations, deterministic=True).clamp(-1.0, 1.0)
        x, lstm, kept = network.pi_features_extractor(observations), network.lstm_actor, []
        for weights, state in zip(lstm.all_weights, memory.chunk(lstm.num_layers, 1), strict=True):
            x, c = torch.lstm_cell(x, state.chunk(2, 1), *weights)
            kept += [x, c]
        actions = network._get_action_dist_from_latent(
            network.mlp_extractor.forward_actor(x)
        ).mode()
        return actions.clamp(-1.0, 1.0), torch.cat(kept, dim=1)


def _meaning_for(path: Path, notes: dict[str, Any], scenario: Any, settings: dict) -> Meaning:
    """Return the meaning of a file that does not hold all of it, from the scenario given."""
    known = {name: value for name, value in notes.get("meaning", {}).items() if value is not None}
    if not known and "action" not in make_config(scenario, **settings).model_fields_set:
        warnings.warn(
            f"'{path}' does not say what its actions mean, so they are taken to be accelerations. "
            "If it was trained with another action, pass it, as in --set action=velocity.",
            stacklevel=2,
        )
    training = notes.get("training")
    stored = training.get("config") if isinstance(training, dict) else None
    config = Config(**stored) if stored else make_config(scenario, **known | settings)
    meaning = meaning_of(config, Spaces(config).sizes)
    check_meaning(path, known, meaning, strict=True)
    return meaning


def sb3_actor(path: Path, scenario: Any, settings: dict[str, Any]) -> Actor:
    """Load a saved model. One from before version 3 is taken to be for the scenario given."""
    notes = read_notes(path)
    whole = "observation" in notes.get("meaning", {})
    meaning = notes["meaning"] if whole else _meaning_for(path, notes, scenario, settings)
    check_size(path, notes, observation_size(meaning))
    module = _Sb3Actor(load_network(path, notes["size"], notes["axes"]))
    return Actor(module, meaning, notes.get("normalization"), module.memory_size)


class _TeamActor(torch.nn.Module):
    """Takes the mean actions of a BenchMARL policy, which wants the rows of a whole team.

    If ``shared``, each row is copied to every place in a team, so there may be any number.
    """

    def __init__(self, policy: Any, n_drones: int, shared: bool) -> None:
        super().__init__()
        self.policy, self.n_drones, self.shared = policy, n_drones, shared

    def forward(self, observations: Any) -> Any:
        from tensordict import TensorDict
        from torchrl.envs.utils import ExplorationType, set_exploration_type

        rows = (
            observations[:, None].expand(-1, self.n_drones, -1)
            if self.shared
            else observations[None]
        )
        drones = TensorDict({"observation": rows}, rows.shape[:2])
        with set_exploration_type(ExplorationType.DETERMINISTIC):
            actions = self.policy(TensorDict({"agents": drones}, rows.shape[:1]))[
                "agents", "action"
            ]
        return actions[:, 0] if self.shared else actions[0]


def _reload(checkpoint: Path, scratch: str) -> Any:
    """Return a checkpoint's experiment, on the processor. It writes only to a scratch folder."""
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
    """Load a BenchMARL checkpoint, with the scenario of its own task."""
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
    shared, team = (_TeamActor(experiment.policy, config.n_drones, s) for s in (True, False))
    with torch.no_grad():
        if torch.allclose(shared(rows), team(rows), atol=1e-5):
            return Actor(shared, meaning)
    return Actor(team, meaning | {"n_drones": config.n_drones})
