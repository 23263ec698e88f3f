"""The task in which each drone flies to a goal of its own."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.tasks import terms
from mrope_env.tasks.outcome import Outcome, Rules
from mrope_env.tasks.track import AnyTerm, Places, Task
from mrope_env.world.routing import TEAM_ROOM
from mrope_env.world.site import Site
from mrope_env.world.target import Goals, Target
from mrope_env.world.team import random_starts

_SPREAD = 0.8  # (m) radius of the ring on each side of the forest
_RISE = 0.5  # (m) by which a goal in 3D may be over or under ``altitude``
# On a map, a mission lasts _SLOWNESS times as long as its longest route takes, plus _SETTLING (s).
_SLOWNESS, _SETTLING = 2.0, 30.0


@stage
def _judge(worlds: Range, rules: Rules, out: Outcome) -> None:
    """Set the tracking error to the mean distance to the goals, and check that all have arrived."""
    for world in range(worlds[0], worlds[1]):
        total, farthest = 0.0, 0.0
        for distance in out.target_distances[world]:
            total, farthest = total + distance, max(farthest, distance)
        out.tracking_errors[world] = total / out.target_distances.shape[1]
        out.succeeding[world] = farthest <= rules.goal_radius and not out.terminated[world]


class Navigate(Task):
    """The task in which each drone flies to a goal of its own. Subclass it for tasks with goals.

    In a drone's observation, its goal takes the place of the target. An episode succeeds if nothing
    collides and every drone ends within ``goal_radius`` of its goal. The task sets ``objective`` to
    ``navigate`` and ``max_cycles`` to 250, and its filter mode is ``avoid``.
    """

    settings: ClassVar[Mapping[str, Any]] = {"objective": "navigate", "max_cycles": 250}
    mode = "avoid"

    def rewards(self, config: Config) -> dict[AnyTerm, float]:
        """Reward ``progress`` and ``arrival``, and penalise ``spin`` and ``collision``.

        Args:
            config: The environment's settings, whose ``reward`` holds the weights.
        """
        return {
            terms.progress: config.reward.progress,
            terms.arrival: config.reward.arrival,
            terms.spin: -config.reward.spin * config.commands_rotors,
            terms.collision: -config.reward.collision,
        }

    def _draw_places(self, site: Site, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return starts and goals (N, D). Every other drone flies the other way, so they meet."""
        crossing, grid = site.cross(rng), site.grid
        count, limits = site.config.n_drones, site.limits
        sideways, room = crossing.somewhere(rng.random()), limits.obstacle_gap + TEAM_ROOM
        centres = [crossing.open_spot(grid, end, sideways, room) for end in (0, 1)]
        places = np.array([random_starts(rng, count, c, _SPREAD, grid, limits) for c in centres])
        drones = np.arange(count)
        starts, goals = (site.at_altitude(places[(drones + k) % 2, drones]) for k in (0, 1))
        if site.config.dimensions == 3:
            free = limits.heights[0] + limits.obstacle_gap, limits.heights[1] - limits.obstacle_gap
            goals[:, 2] = np.clip(goals[:, 2] + rng.uniform(-_RISE, _RISE, count), *free)
        return starts, goals

    def _place(self, site: Site, rng: np.random.Generator) -> Places:
        places: Any = site.config.start_positions, site.config.goals
        allowance = 0.0
        if site.open_ground is not None:
            *places, longest = site.open_ground.trip(rng)
            allowance = _SETTLING + _SLOWNESS * longest / site.limits.max_speed
        elif not all(places):
            drawn = self._draw_places(site, rng)
            places = [given or default for given, default in zip(places, drawn, strict=True)]
        starts, goals = (site.at_altitude(np.array(rows)) for rows in places)
        site.check_places("goals", goals)
        return Places(np.repeat(starts.mean(axis=0)[None, :2], 2, axis=0), starts, goals, allowance)

    def _target(self, config: Config, n_worlds: int, length: int) -> Target:
        return Goals((n_worlds, config.n_drones, length, config.dimensions))

    def _judge(self, rules: Rules, outcome: Outcome) -> Stage:
        return _judge(rules, outcome)
