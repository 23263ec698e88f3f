"""The default task, on which all others are built: the team follows a target along a path."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.tasks import terms
from mrope_env.tasks.outcome import Outcome, Rules
from mrope_env.tasks.term import Term
from mrope_env.tasks.views import WorldState
from mrope_env.world.routing import Crossing, route_across
from mrope_env.world.site import Site
from mrope_env.world.target import PathTarget, Target
from mrope_env.world.winding import route_winding

AnyTerm = Term | Callable[[WorldState], Any]


class Places(NamedTuple):
    """Where a mission happens (m)."""

    knots: Floats  # (P, 2) of the target's path
    starts: Floats  # (N, D)
    goals: Floats = np.zeros((0, 2))  # (N, D) if each drone has its own
    allowance: float = 0.0  # (s) for reaching them, if max_cycles is not set


@stage
def _judge(worlds: Range, rules: Rules, out: Outcome) -> None:
    """A mission succeeds with no collision, and the tracking error under its limit throughout."""
    for world in range(worlds[0], worlds[1]):
        near = out.tracking_errors[world] < rules.max_tracking_error
        out.succeeding[world] &= near and not out.terminated[world]


class Task:
    """The team monitors one target, which follows a path. Subclass it to write your own task.

    Override any of ``settings``, ``mode``, ``layout``, ``observations`` and ``rewards``, and add
    any of ``move`` and ``success``. One object serves all worlds, so it should keep nothing.

    Attributes:
        settings: Values of the config to start from. Keywords change them.
        mode: The filter's mode that ``"auto"`` stands for.
        move: A method from a ``WorldState`` to where the target (W, D) or the goals (W, N, D) are
            after the step (m). It replaces their own motion.
        success: A method from a ``WorldState`` to whether each world (W,) would be a success if
            it ended now. One that has collided is none.
    """

    settings: ClassVar[Mapping[str, Any]] = {}
    mode = "certified"
    move: Any = None
    success: Any = None

    def layout(self, config: Config, rng: np.random.Generator) -> Mapping[str, Any]:
        """Return the settings of the layout that change for one episode, such as ``forest``."""
        return {}

    def observations(self, config: Config) -> list[AnyTerm]:
        """Return the terms of a drone's observation, in order.

        A term is one of ``terms``, or a function from a ``WorldState`` to (W, N, size).
        """
        own = [terms.velocity, terms.target]
        near = [terms.neighbours, terms.obstacles, terms.walls, terms.walkers, terms.lidar]
        return [*own, *near, *[terms.attitude] * config.commands_rotors]

    def rewards(self, config: Config) -> dict[AnyTerm, float]:
        """Return the weight of each term of the reward.

        A term is one of ``terms``, or a function from a ``WorldState`` to (W, N) or (W,).
        """
        return {
            terms.centroid: config.reward.centroid,
            terms.standoff: config.reward.standoff,
            terms.spread: config.reward.spread,
            terms.sight: config.reward.sight,
            terms.spin: -config.reward.spin * config.commands_rotors,
            terms.collision: -config.reward.collision,
        }

    def _grow(self, site: Site, rng: np.random.Generator) -> Obstacles:
        return site.grow(rng)

    def _place(self, site: Site, rng: np.random.Generator) -> Places:
        knots = self._route(site, site.cross(rng), rng) if site.knots is None else site.knots
        if given := site.config.start_positions:
            return Places(knots, site.at_altitude(np.array(given)))
        return Places(knots, site.starts_around(knots[0], rng))

    def _route(self, site: Site, crossing: Crossing, rng: np.random.Generator) -> Floats:
        config, clearance = site.config, site.config.path_clearance
        if config.target_route == "winding":
            return route_winding(rng, site.grid, crossing, config.route_length, clearance)
        return route_across(rng, site.grid, crossing, site.limits.walls, clearance)

    def _target(self, config: Config, n_worlds: int, length: int) -> Target:
        return PathTarget(config, n_worlds, length)

    def _judge(self, rules: Rules, outcome: Outcome) -> Stage:
        return _judge(rules, outcome)
