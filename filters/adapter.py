"""Putting the filter in front of a PettingZoo environment that someone else wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mrope_env.filters.actions import check_agents
from mrope_env.filters.arguments import as_radii
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.front import OMITTED
from mrope_env.filters.guarded_reference import GuardedReference
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import describe


@dataclass(frozen=True, kw_only=True)
class Adapter:
    """Tells ``SafetyFilterWrapper`` how to read and drive someone else's PettingZoo environment.

    Give the fields as keywords. The first three are required. All quantities are in SI units, and
    each ``env`` below is the environment that you gave to the wrapper. Test a new adapter with
    ``check_adapter``.

    Attributes:
        state: ``state(env, agent)`` returns the agent's position and velocity. Both have two
            numbers, or both have three with z up.
        to_acceleration: ``to_acceleration(action, velocity)`` returns the acceleration that the
            action would cause at that velocity, including drag.
        to_action: ``to_action(acceleration, velocity, action)`` returns the action that causes the
            acceleration. The last argument is the policy's own action, from which you can copy any
            parts that do not move the agent.
        settings: A ``FilterSettings`` with the environment's ``dt``, the agents' radius, and their
            limits. Choose limits that the actions can reach with some to spare, for the feedback.
        delay: How long after an action the agent has the acceleration that ``to_acceleration``
            gives for it (s). A lag that the two conversions already model does not count.
        radius: ``radius(env, agent)`` returns the agent's own radius, if the agents differ. It is
            called at each step, for the agents that are in the episode.
        trees: ``trees(env)`` returns the round obstacles, in the form that ``SafetyFilter.reset``
            takes. It is called at each step, as are the three functions below.
        polygons: ``polygons(env)`` returns a list of outlines and lines, in the form that
            ``SafetyFilter.reset`` takes.
        movers: ``movers(env)`` returns the moving obstacles that are not agents, in the form that
            ``SafetyFilter.step`` takes.
        target_path: ``target_path(env)`` returns the target's position now and after each ``dt``,
            as rows of x and y. Only ``certified`` mode needs it.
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


class AdaptedFilter(GuardedReference):
    """Filters an environment's actions through its adapter. Each possible agent has its own row."""

    def __init__(self, env: ParallelEnv, adapter: Adapter, **options: str) -> None:
        if not isinstance(adapter, Adapter):
            raise InputError(f"adapter must be a mrope_env.filters.Adapter, got {adapter!r}.")
        super().__init__(adapter.settings, delay=adapter.delay, **options)
        if self.mode == "certified" and adapter.target_path is None:
            raise InputError("'certified' needs the adapter's target_path. Or use mode='avoid'.")
        self._env, self._adapter = env, adapter
        self._reports: dict[Any, dict[str, Any]] = {}

    def _read(self, name: str, absent: Any = None) -> Any:
        function = getattr(self._adapter, name)
        return absent if function is None else function(self._env)

    def _measure(self) -> tuple[Floats, Floats, list[int]]:
        """Return the positions and velocities (N, D) of all rows, and the rows that are in use."""
        states, rows = read_states(self._env, self._adapter), []
        for agent in self._env.agents:
            if agent not in self._rows:
                raise InputError(f"{agent!r} is not among env.possible_agents. List it there.")
            rows.append(self._rows[agent])
        self._check_precision("adapter.state", self._adapter.state(self._env, self._env.agents[0]))
        p, v = np.zeros((2, len(self._rows), states.shape[2]))
        p[rows], v[rows] = states
        return p, v, rows

    def _radii(self, rows: list[int]) -> Floats:
        """Return the radii (N,). Only an agent that is in the episode is asked for its own."""
        radii, ask = [self.settings.drone_radius] * len(self._rows), self._adapter.radius
        for row, agent in zip(rows, self._env.agents, strict=True) if ask else ():
            radii[row] = ask(self._env, agent)  # type: ignore[misc]
        return as_radii("What adapter.radius returns", radii, len(radii))

    def start(self) -> None:
        """Reset the filter to the environment's start, which is accepted even if it is unsafe."""
        env = self._env
        self._rows = {a: k for k, a in enumerate(getattr(env, "possible_agents", env.agents))}
        p, v, rows = self._measure()
        trees, polygons = self._read("trees", []), self._read("polygons")
        polygons = [] if polygons is None else polygons  # so that the last episode's are not kept
        self.reset(p, v, trees, polygons=polygons, radii=self._radii(rows), recover=True)
        self._reports = {}

    def filter(self, actions: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the safe action of each agent."""
        adapter, agents, state = self._adapter, list(self._env.agents), self._running("step")
        check_agents(actions, agents, allowed=self._rows)
        p, v, rows = self._measure()
        wishes, radii = np.zeros_like(p), self._radii(rows)
        wishes[rows] = [read_wish(adapter, actions[a], v[self._rows[a]]) for a in agents]
        present = np.isin(np.arange(len(p)), rows)
        if not np.isfinite([p, v])[:, present > state.present].all():
            raise InputError("adapter.state gives a NaN for an agent that joins. Give its state.")
        state.check_radius(radii.max())
        self.set_obstacles(self._read("trees", OMITTED), self._read("polygons"))
        state.set_radii(0, radii)
        state.set_present(present, p[None], v[None])
        result = self.step(p, v, wishes, self._read("target_path"), movers=self._read("movers"))
        self._reports = {
            agent: {
                "applied_action": adapter.to_action(result.accelerations[k], v[k], actions[agent]),
                "intervention": float(result.intervention[k]),
                "filter_status": describe(int(result.status[k])),
                "filter_cause": str(result.cause[k]),
            }
            for agent, k in zip(agents, rows, strict=True)
        }
        return {agent: report["applied_action"] for agent, report in self._reports.items()}

    def report(self, infos: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the infos, with the filter's added for each agent that has just acted."""
        added = {agent: infos.get(agent, {}) | report for agent, report in self._reports.items()}
        return dict(infos) | added
