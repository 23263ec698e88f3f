"""Turning what a user types after ``--policy`` into a policy."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pettingzoo import ParallelEnv

from mrope_env.agents.policy import Actions, Policy, swarm_of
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


def _check_fit(path: Path, env: ParallelEnv) -> None:
    """Refuse a model that cannot fly here, and warn if its actions have another scale."""
    notes, config = read_notes(path), swarm_of(env).config
    if notes["axes"] != config.action_size:
        raise InputError(
            f"'{path}' was trained with dimensions = {notes['axes']}. Set that here too."
        )
    check_size(path, notes, env.observation_space(env.possible_agents[0]).shape[0])
    meaning = notes.get("meaning", {})
    if (action := meaning.get("action", config.action)) != config.action:
        raise InputError(f"'{path}' was trained with action = '{action}'. Set that here too.")
    limit = "max_speed" if action == "velocity" else "max_acceleration"
    trained, here = meaning.get(limit), getattr(config, limit)
    if trained not in (None, here):
        warnings.warn(
            f"'{path}' was trained with {limit} = {trained:g}, and this scenario has "
            f"{here:g}, so its actions mean something else. Train it at the limits it flies.",
            stacklevel=3,
        )


def saved_model(name: str) -> Path | None:
    """Return the file of the saved model that a policy's name stands for, if it stands for one."""
    path = Path(name) / "policy.zip" if Path(name).is_dir() else Path(name)
    is_model = name.replace("_", "-") not in BUILT_IN and (path.is_file() or name.endswith(".zip"))
    return path if is_model else None


def load_policy(name: str, env: ParallelEnv) -> Policy:
    """Return the policy for a built-in name, a saved model, or ``module:callable``.

    The callable is a policy, ``(observations, infos) -> actions``. Or it builds one: a class, or a
    function of one argument named ``env``.

    A saved model is a pickle, and a module is code. Load only what you trust.
    """
    if name.replace("_", "-") in BUILT_IN:
        return BUILT_IN[name.replace("_", "-")](env)
    if saved := saved_model(name):
        _check_fit(saved, env)
        return SavedPolicy(saved)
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
