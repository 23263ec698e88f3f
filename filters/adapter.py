"""Putting the filter in front of a PettingZoo environment that someone else wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mrope_env.filters.actions import check_agents
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.guarded_reference import GuardedReference
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import describe

_AWAY = 1e5  # (m) between the places where agents wait that are not in the episode


@dataclass(frozen=True, kw_only=True)
class Adapter:
    """Tells ``SafetyFilterWrapper`` how to read and drive an environment, in SI units.

    Try a new one with ``check_adapter``. Each ``env`` below is the one that the wrapper was given.

    Attributes:
        state: ``(env, agent) -> position, velocity``, both in 2D or both in 3D with z up.
        to_acceleration: ``(action, velocity) -> acceleration`` that the action would cause.
        to_action: ``(acceleration, velocity, action) -> action`` that causes it. It is given the
            policy's action too, for any parts that do not move the agent.
        settings: ``dt``, the agents' size, and limits that their actions can reach with some to
            spare.
        delay: How long an agent takes to follow an action: its lag plus any dead time (s).
        radius: ``(env, agent) -> radius``, if the agents differ.
        trees: ``(env) -> rows`` of x, y and radius: the round obstacles. Read at each step.
        polygons: ``(env) -> list`` of convex polygons. Read at each step.
        movers: ``(env) -> rows`` of x, y, vx, vy and radius: what moves, and is not an agent.
        target_path: ``(env) -> rows`` of x and y, which only ``certified`` needs.
    """

    state: Callable[[Any, Any], tuple[ArrayLike, ArrayLike]]
    to_acceleration: Callable[[Any, Floats], ArrayLike]
    to_action: Callable[[Floats, Floats, Any], Any]
    settings: FilterSettings = field(default_factory=FilterSettings)
    delay: float = 0.0
    radius: Callable[[Any, Any], float] | None = None
    trees: Callable[[Any], ArrayLike] | None = None
    polygons: Callable[[Any], Any] | None = None
    movers: Callable[[Any], ArrayLike] | None = None
    target_path: Callable[[Any], ArrayLike] | None = None


def read_states(env: ParallelEnv, adapter: Adapter) -> Floats:
    """Return the positions and velocities (2, K, D) of the agents that are in the episode."""
    states = as_floats("What adapter.state returns", [adapter.state(env, a) for a in env.agents])
    if states.shape[1:] not in ((2, 2), (2, 3)):
        raise InputError(
            "adapter.state must return a position and a velocity, of 2 or 3 numbers each; "
            f"got shape {states.shape[1:]}."
        )
    return states.swapaxes(0, 1)


def read_wish(adapter: Adapter, action: Any, velocity: Floats) -> Floats:
    """Return the acceleration (D,) that an action asks for."""
    wish = as_floats("The acceleration", adapter.to_acceleration(action, velocity.copy()))
    if wish.shape != velocity.shape:
        raise InputError(
            f"adapter.to_acceleration must return {len(velocity)} numbers, as a velocity has; "
            f"got shape {wish.shape}."
        )
    return wish


class AdaptedFilter:
    """Filters an environment's actions through its adapter.

    Each possible agent has a seat in one ``GuardedReference``. One that has left the episode, or
    has yet to join it, waits out of everyone's range.
    """

    def __init__(self, env: ParallelEnv, adapter: Adapter, **options: str) -> None:
        if not isinstance(adapter, Adapter):
            raise InputError(f"adapter must be a mrope_env.filters.Adapter, got {adapter!r}.")
        self._env, self._adapter = env, adapter
        self._guarded = GuardedReference(adapter.settings, delay=adapter.delay, **options)
        if self._guarded.mode == "certified" and adapter.target_path is None:
            raise InputError("'certified' needs the adapter's target_path. Or use mode='avoid'.")
        self._reports: dict[Any, dict[str, Any]] = {}

    def _read(self, name: str, absent: Any = None) -> Any:
        function = getattr(self._adapter, name)
        return absent if function is None else function(self._env)

    def _measure(self) -> tuple[Floats, Floats, list[int]]:
        """Return the positions and velocities (N, D) of all seats, and the seats that are taken."""
        states, taken = read_states(self._env, self._adapter), []
        for agent in self._env.agents:
            if agent not in self._seats:
                raise InputError(f"{agent!r} is not among env.possible_agents. List it there.")
            taken.append(self._seats[agent])
        p, v = np.zeros((2, len(self._seats), states.shape[2]))
        p[:, 0] = _AWAY * (1 + np.arange(len(p)))
        p[taken], v[taken] = states
        return p, v, taken

    def reset(self) -> None:
        """Start from the environment's own start, and move out of it if it is unsafe."""
        env, radius = self._env, self._adapter.radius
        self._seats = {a: k for k, a in enumerate(getattr(env, "possible_agents", env.agents))}
        p, v, self._taken = self._measure()
        radii = None if radius is None else [radius(env, agent) for agent in self._seats]
        obstacles = {"trees": self._read("trees", []), "polygons": self._read("polygons")}
        self._guarded.reset(p, v, **obstacles, radii=radii, recover=True)
        self._reports = {}

    def filter(self, actions: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the safe action of each agent."""
        adapter, agents, guarded = self._adapter, list(self._env.agents), self._guarded
        check_agents(actions, agents, allowed=self._seats)
        p, v, taken = self._measure()
        wishes, seats = np.zeros_like(p), np.arange(len(p))[None]
        wishes[taken] = [read_wish(adapter, actions[a], v[self._seats[a]]) for a in agents]
        present = np.isin(seats, taken)
        guarded._seat(present & ~np.isin(seats, self._taken), ~present, p[None], v[None])
        self._taken = taken
        if adapter.trees is not None or adapter.polygons is not None:
            guarded.set_obstacles(self._read("trees", []), self._read("polygons"))
        result = guarded.step(p, v, wishes, self._read("target_path"), movers=self._read("movers"))
        self._reports = {
            agent: {
                "applied_action": adapter.to_action(result.accelerations[k], v[k], actions[agent]),
                "intervention": float(result.intervention[k]),
                "filter_status": describe(int(result.status[k])),
            }
            for agent, k in zip(agents, taken, strict=True)
        }
        return {agent: report["applied_action"] for agent, report in self._reports.items()}

    def report(self, infos: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the infos, with the filter's added for each agent that has just acted."""
        added = {agent: infos.get(agent, {}) | report for agent, report in self._reports.items()}
        return dict(infos) | added
