"""Tasks as objects, composed of observation and reward terms. docs/tasks.md shows how."""

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.tasks import terms
from mrope_env.tasks.navigate import Navigate
from mrope_env.tasks.pursue import Pursue
from mrope_env.tasks.room import Room
from mrope_env.tasks.track import Task

__all__ = ["Navigate", "Pursue", "Room", "Task", "terms"]


def task_of(config: Config) -> Task:
    """Return a scenario's task: the user's, or else the built-in one that its settings describe."""
    kind = Pursue if config.target_route == "evasive" else Task
    kind = Navigate if config.objective == "navigate" else kind
    kind = Room if config.stand == "room" else kind
    task = config.task or kind()
    if not isinstance(task, Task):
        raise InputError(f"{type(task).__name__} must be a subclass of mrope_env.tasks.Task.")
    if kind is not next(base for base in (Room, Navigate, Pursue, Task) if isinstance(task, base)):
        raise InputError(
            f"objective = '{config.objective}', target_route = '{config.target_route}' and stand = "
            f"'{config.stand}' are for a task that is built on {kind.__name__}, and "
            f"{type(task).__name__} is not. Change its base class, or start its settings from "
            "those of its base."
        )
    return task
