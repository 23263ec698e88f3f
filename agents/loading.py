"""Turning what a user types after ``--policy`` into a policy."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pettingzoo import ParallelEnv

from mrope_env.agents.meaning import check_meaning, meaning_of
from mrope_env.agents.onnx_policy import OnnxPolicy
from mrope_env.agents.policy import Actions, Policy, swarm_of
from mrope_env.agents.runs import checkpoint_in, is_of_benchmarl
from mrope_env.agents.saved import SavedPolicy, check_size, read_notes
from mrope_env.agents.stress import RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.agents.tracker import AggregativeTracker
from mrope_env.files.callables import import_callable
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import nearest_name

BUILT_IN: dict[str, Callable[[ParallelEnv], Policy]] = {
    "tracker": AggregativeTracker,
    "random": RandomPolicy,
    "ram-drone": RamDronePolicy,
    "ram-tree": RamTreePolicy,
}
STRESS_POLICIES = ("random", "ram-drone", "ram-tree")


def _required_parameters(function: Callable[..., Any]) -> list[str]:
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is parameter.empty
        and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
    ]


class _UserPolicy:
    """Gives a user's callable the ``Policy`` interface. ``infos`` and ``reset`` are optional."""

    def __init__(self, act: Callable[..., Actions]) -> None:
        self._act = act
        self._wants_infos = len(_required_parameters(act)) != 1

    def reset(self) -> None:
        if hasattr(self._act, "reset"):
            self._act.reset()

    def __call__(self, observations: Any, infos: Any) -> Actions:
        return self._act(observations, infos) if self._wants_infos else self._act(observations)


def _load_saved(path: Path, env: ParallelEnv) -> Policy:
    """Load a saved or an exported model, and refuse it if it does not fit the scenario."""
    simulation = swarm_of(env).simulation
    config, size = simulation.config, env.observation_space(env.possible_agents[0]).shape[0]
    here = meaning_of(config, simulation.spaces.sizes)
    if is_of_benchmarl(path):
        raise InputError(
            f"'{path}' is a checkpoint of torch's, which is flown as ONNX. Run mrope export on it, "
            "and give the .onnx file here."
        )
    if path.suffix == ".onnx":
        policy = OnnxPolicy(path)
        check_meaning(path, policy.meaning, here | {"n_drones": config.n_drones}, strict=True)
        return policy
    notes = read_notes(path)
    meaning = notes.get("meaning", {})
    if notes["axes"] != config.action_size:
        check_meaning(path, {"action": meaning.get("action")}, here, strict=False)
        setting = (
            "action = 'motors' or 'rates'"
            if notes["axes"] == 4
            else f"dimensions = {notes['axes']}"
        )
        raise InputError(f"'{path}' was trained with {setting}. Set that here too.")
    check_size(path, notes, size)
    check_meaning(path, meaning, here, strict=False)
    return SavedPolicy(path)


def saved_model(name: str) -> Path | None:
    """Return the file that a ``--policy`` value names, or None if it is not a saved model."""
    path = checkpoint_in(Path(name))
    named = path.is_file() or name.endswith((".zip", ".onnx"))
    return path if named and name.replace("_", "-") not in BUILT_IN else None


def load_policy(name: str, env: ParallelEnv) -> Policy:
    """Return the policy for a built-in name, a saved or exported model, or ``module:callable``.

    The callable is either a policy, ``(observations, infos) -> actions``, or something that builds
    a policy: a class, or a function whose one argument is named ``env``.

    A saved model is a pickle, and a module is code. Load only what you trust.
    """
    if name.replace("_", "-") in BUILT_IN:
        return BUILT_IN[name.replace("_", "-")](env)
    if saved := saved_model(name):
        return _load_saved(saved, env)
    if ":" not in name:
        raise InputError(
            f"The policy '{name}' is not a built-in name, a saved model or module:callable. "
            f"{nearest_name(name, BUILT_IN)}"
        )
    found = import_callable("the policy", name)
    parameters = _required_parameters(found)
    if inspect.isclass(found) or parameters == ["env"]:
        found = found(env) if parameters else found()
    return _UserPolicy(found)
