"""Bodies that can be flown through any of the filter's fronts, so that one case tries them all."""

from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from benchmarks.referee import Floats, parabola
from mrope_env.filters import (
    Adapter,
    FilterSettings,
    FilterStatus,
    GuardedReference,
    SafetyFilter,
    SafetyFilterWrapper,
)

DT = 0.1
LATE = 2  # steps, for a front with a delay
FRONTS = ("arrays", "reference", "late reference", "adapter", "late adapter")


class Rig:
    """Double integrators in W worlds, behind ``SafetyFilter`` or ``GuardedReference``.

    Attributes:
        p: (W, N, D) the true positions (m).
        v: (W, N, D) the true velocities (m/s).
        radii: (N,) (m).
        obstacles: The trees and the polygons of each world.
    """

    def __init__(self, front: str, mode: str = "avoid", **settings: Any) -> None:
        self.late, self.calls = LATE * front.startswith("late"), 0
        self._build(front, mode, FilterSettings(**settings))

    def _build(self, front: str, mode: str, settings: FilterSettings) -> None:
        if front == "arrays":
            self.filter = SafetyFilter(settings, mode=mode)
        else:
            self.filter = GuardedReference(settings, mode=mode, delay=DT * self.late)

    def start(self, p: Any, v: Any = 0.0, trees: Any = (), polygons: Any = (), **more: Any) -> None:
        """Begin an episode from positions (N, D) or (W, N, D), with the same obstacles in all."""
        self.p = np.array(p, dtype=float, ndmin=3)
        self.v, self.radii = v + 0.0 * self.p, np.full(self.p.shape[1], 0.1)
        self.obstacles = [(trees, polygons)] * len(self.p)
        self._sent, self._known = np.zeros((self.late, *self.p.shape)), (self.p, self.v)
        self._reset(trees=trees, polygons=polygons, **more)

    def _reset(self, **arguments: Any) -> None:
        self.calls, rows = self.calls + 1, arguments.get("worlds") or slice(None)
        self.filter.reset(self.p[rows], self.v[rows], **arguments)

    def teleport(self, drones: Any, places: Floats) -> None:
        """Put the drones that ``drones`` picks of (W, N) down at rest, and tell nobody."""
        self.p, self.v = self.p.copy(), self.v.copy()
        self.p[drones], self.v[drones] = places, 0.0
        for command in self._sent:
            command[drones] = 0.0

    def restart(self, worlds: list[int] | None = None, recover: bool = False) -> None:
        """Reset the filter from where the bodies are, without naming the obstacles again."""
        self._reset(worlds=worlds, recover=recover)

    def set_obstacles(self, world: int, trees: Any, polygons: Any = ()) -> None:
        """Replace one world's obstacles."""
        self.obstacles[world], self.calls = (trees, polygons), self.calls + 1
        self.filter.set_obstacles(trees, polygons, worlds=[world])

    def change_team(self, staying: list[int], places: Floats, radius: float = 0.1) -> None:
        """Keep some drones, and add others at rest at ``places`` (W, K, D)."""
        self.p = np.concatenate([self.p[:, staying], places], axis=1)
        self.v = np.concatenate([self.v[:, staying], 0.0 * places], axis=1)
        self.radii = np.append(self.radii[staying], [radius] * places.shape[1])
        idle = np.zeros((self.late, *places.shape))
        self._sent = np.concatenate([self._sent[:, :, staying], idle], axis=2)
        self._known = self.p, self.v
        self._announce(staying)

    def _announce(self, staying: list[int]) -> None:
        self._reset(radii=self.radii, recover=True)

    def step(self, wishes: Any, lost: Any = False, movers: Any = None) -> tuple[Floats, np.ndarray]:
        """Fly one step, and return the way (W, N, 5, D) and the statuses (W, N).

        For the drones that are ``lost``, the filter is given the last state that was known.
        """
        lost = np.broadcast_to(lost, self.p.shape[:2])
        fresh = self.p, self.v
        self._known = tuple(np.where(lost[..., None], self._known, fresh))
        u, status = self._ask(np.broadcast_to(wishes, self.p.shape), lost, movers)
        u, *self._sent = [*self._sent, u]
        self._sent, self.calls = np.reshape(self._sent, (-1, *u.shape)), self.calls + 1
        flat = [a.reshape(-1, a.shape[2]) for a in (self.p, self.v, u)]
        trace = parabola(*flat, DT, points=5).reshape(*u.shape[:2], 5, -1)
        self.p, self.v = trace[:, :, -1], self.v + DT * u
        return trace, status

    def _ask(self, wishes: Floats, lost: np.ndarray, movers: Any) -> tuple[Floats, np.ndarray]:
        stale = lost if lost.any() else None
        result = self.filter.step(*self._known, wishes, stale=stale, movers=movers)
        return result.accelerations, result.status


class _Stage(ParallelEnv):
    """Shows one world of a rig as an environment. The rig moves the bodies."""

    metadata: Any = {}  # noqa: RUF012
    possible_agents: Any = range(12)

    def reset(self, seed: Any = None, options: Any = None) -> tuple[dict, dict]:
        return {}, {agent: {} for agent in self.agents}

    def step(self, actions: dict) -> tuple[dict, ...]:
        return {}, {}, {}, {}, {}


class AdapterRig(Rig):
    """The same in one world, behind an ``Adapter``, which cannot mark a state as stale."""

    def _build(self, front: str, mode: str, settings: FilterSettings) -> None:
        self._stage, self._movers = _Stage(), None
        adapter = Adapter(
            state=lambda env, agent: [a[0, env.agents.index(agent)] for a in self._known],
            to_acceleration=lambda action, velocity: action,
            to_action=lambda acceleration, velocity, action: acceleration,
            settings=settings,
            delay=DT * self.late,
            radius=lambda env, agent: self.radii[env.agents.index(agent)],
            trees=lambda env: self.obstacles[0][0],
            polygons=lambda env: self.obstacles[0][1],
            movers=lambda env: self._movers,
        )
        self._stage.agents = []
        self.filter = SafetyFilterWrapper(self._stage, mode, adapter=adapter)

    def _reset(self, **arguments: Any) -> None:
        self._stage.agents, self._known = list(range(self.p.shape[1])), (self.p, self.v)
        self.calls += 1
        self.filter.reset()

    def set_obstacles(self, world: int, trees: Any, polygons: Any = ()) -> None:
        """Replace the obstacles, which the adapter reads at the next step."""
        self.obstacles[world] = trees, polygons

    def _announce(self, staying: list[int]) -> None:
        former = self._stage.agents
        newcomers = [agent for agent in self._stage.possible_agents if agent not in former]
        self._stage.agents = ([former[k] for k in staying] + newcomers)[: self.p.shape[1]]

    def _ask(self, wishes: Floats, lost: np.ndarray, movers: Any) -> tuple[Floats, np.ndarray]:
        agents, self._movers = self._stage.agents, movers
        infos = self.filter.step(dict(zip(agents, wishes[0], strict=True)))[4]
        names = [infos[agent]["filter_status"].upper().split("+") for agent in agents]
        status = [sum(FilterStatus[name] for name in own) for own in names]
        return np.array([[infos[agent]["applied_action"] for agent in agents]]), np.array([status])


def rig_for(front: str, mode: str = "avoid", **settings: Any) -> Rig:
    """Return a rig for one of ``FRONTS``."""
    return (AdapterRig if "adapter" in front else Rig)(front, mode, **settings)
