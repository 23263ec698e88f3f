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
    """The target's path, the starts and the goals of a mission (m)."""

    knots: Floats  # (P, 2) of the target's path
    starts: Floats  # (N, D)
    goals: Floats = np.zeros((0, 2))  # (N, D) if each drone has its own
    allowance: float = 0.0  # (s) the time for reaching the goals, if max_cycles is not set


@stage
def _judge(worlds: Range, rules: Rules, out: Outcome) -> None:
    """Clear ``succeeding`` after a collision, or once the tracking error reaches its limit."""
    for world in range(worlds[0], worlds[1]):
        near = out.tracking_errors[world] < rules.max_tracking_error
        out.succeeding[world] &= near and not out.terminated[world]


class Task:
    """The default task, in which the team follows a target along a path. Subclass it for your own.

    Override only the members that should differ, and pass the class or an instance as ``task=`` to
    any environment. One task object serves every world of a batch, so it must not keep any state of
    an episode.
    """

    settings: ClassVar[Mapping[str, Any]] = {}
    """Values of ``Config`` that the task starts from, such as ``{"max_cycles": 200}``. They
    are added to those of the base class. They replace the values of a preset, of a ``Config`` and,
    with a warning, of a scenario file. Keywords that are given to the environment override them.
    """
    mode = "certified"
    """The filter's mode for this task. An environment uses it when its own mode is ``"auto"``."""
    move: Any = None
    """An optional method ``move(self, state)`` that replaces the motion of the target or the goals.

    It is called in each step with a ``WorldState``, after the drones have moved. It returns the new
    position of the target (worlds, dimensions), or for ``navigate`` the new goals (worlds, drones,
    dimensions), in metres. The observation and the filter forecast the motion as a straight line.
    """
    success: Any = None
    """An optional method ``success(self, state)`` that replaces the built-in rule of success.

    It is given a ``WorldState``, and returns an array (worlds,) of whether each episode would be a
    success if it ended now. An episode with a collision is never a success.
    """

    def layout(self, config: Config, rng: np.random.Generator) -> Mapping[str, Any]:
        """Choose the layout of one episode. It is called at each reset.

        Generated trees do not make way for your starts or goals. If the layout turns out to have no
        room for a mission, this method is called again and the trees are drawn again. If 30 draws
        fail at the first reset, an ``InputError`` says what was in the way.

        Args:
            config: The environment's settings.
            rng: The world's random generator. Draw only from this, so that a seed fixes the
                episode.

        Returns:
            The settings that differ in this episode, such as ``forest``, ``polygons``,
            ``target_path``, ``start_positions``, ``goals`` or ``target_speed``. By default there
            are none.
        """
        return {}

    def observations(self, config: Config) -> list[AnyTerm]:
        """List the terms of a drone's observation.

        By default they are ``velocity``, ``target``, ``neighbours``, ``obstacles``, ``walls``,
        ``walkers``, ``lidar`` and ``attitude``. The last three are empty unless the settings ask
        for them.

        Args:
            config: The environment's settings.

        Returns:
            The terms, in the order in which they are joined. Each is an observation term from
            ``terms``, or your own function from a ``WorldState`` to an array (worlds, drones,
            size). A function of your own makes the observation space unbounded.
        """
        own = [terms.velocity, terms.target]
        near = [terms.neighbours, terms.obstacles, terms.walls, terms.walkers, terms.lidar]
        return [*own, *near, *[terms.attitude] * config.commands_rotors]

    def rewards(self, config: Config) -> dict[AnyTerm, float]:
        """Give the terms of the reward, which is their weighted sum.

        By default they are ``centroid``, ``standoff``, ``spread`` and ``sight``, and the penalties
        ``spin`` and ``collision``, with the weights in the setting ``reward``.

        Args:
            config: The environment's settings.

        Returns:
            A dict from each term to its weight. A term is a reward term from ``terms``, or your own
            function from a ``WorldState`` to an array (worlds, drones). A function may return
            (worlds,) to give the whole team the same value.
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
