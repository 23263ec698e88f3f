"""Turning what a user types after ``--policy`` into a policy."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pettingzoo import ParallelEnv

from mrope_env.agents.policy import Actions, Policy, swarm_of
from mrope_env.agents.saved import SavedPolicy, read_notes
from mrope_env.agents.stress import RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.agents.tracker import AggregativeTracker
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


def _import_callable(name: str) -> Callable[..., Any]:
    module_name, _, attribute = name.rpartition(":")
    folder = Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).resolve().parent, Path(module_name).stem
    if not module_name or module_name.startswith("."):
        raise InputError(f"The policy '{name}' must look like module:callable or file.py:callable.")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import the policy '{name}': {error}. Run from its folder, or install it."
        ) from None
    found = getattr(module, attribute, None)
    if not callable(found):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(
            f"'{module_name}' has no callable '{attribute}'. {nearest_name(attribute, known)}"
        )
    return found


def _check_scale(path: Path, env: ParallelEnv) -> None:
    """Warn if an action means another acceleration here than it did in training."""
    training = read_notes(path).get("training")
    config = training.get("config") if isinstance(training, dict) else None
    trained = config.get("max_acceleration") if isinstance(config, dict) else None
    here = swarm_of(env).config.max_acceleration
    if trained not in (None, here):
        warnings.warn(
            f"'{path}' was trained with max_acceleration = {trained:g}, and this scenario has "
            f"{here:g}, so its actions mean something else. Train it at the limits it flies.",
            stacklevel=3,
        )


def load_policy(name: str, env: ParallelEnv) -> Policy:
    """Return the policy for a built-in name, a saved model, or ``module:callable``.

    The callable is a policy, ``(observations, infos) -> actions``. Or it builds one: a class, or a
    function of one argument named ``env``.

    A saved model is a pickle, and a module is code. Load only what you trust.
    """
    if name.replace("_", "-") in BUILT_IN:
        return BUILT_IN[name.replace("_", "-")](env)
    saved = Path(name) / "policy.zip" if Path(name).is_dir() else Path(name)
    if saved.is_file() or name.endswith(".zip"):
        _check_scale(saved, env)
        return SavedPolicy(saved)
    if ":" not in name:
        raise InputError(
            f"The policy '{name}' is not a built-in name, a saved model or module:callable. "
            f"{nearest_name(name, BUILT_IN)}"
        )
    found = _import_callable(name)
    parameters = _required_parameters(found)
    if inspect.isclass(found) or parameters == ["env"]:
        found = found(env) if parameters else found()
    return _UserPolicy(found)
