"""Drawing a task's missions from a config and a random generator."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mrope_env.config import Config, make_config
from mrope_env.config.physics import deviations
from mrope_env.config.tuning import LAYOUT, retuned
from mrope_env.files.callables import import_callable
from mrope_env.filters.core.errors import InputError, UnsafeStartError
from mrope_env.filters.modes import check_options
from mrope_env.tasks import task_of
from mrope_env.world.mission import LayoutError, Mission
from mrope_env.world.site import Site
from mrope_env.world.spline import length_of
from mrope_env.world.team import NoRoomError, random_graph

# How many draws in a row may fail: before any mission has been found, and after one has.
_FIRST_TRIES, _LATER_TRIES = 30, 1000
_SEARCHED_TREES = 10_000  # a forest larger than this gets fewer tries, to keep a refusal quick


class MissionFactory:
    """Draws missions. One that does not fit its forest is drawn again.

    Attributes:
        site: The ground that the config describes.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._task, self.site = config, task_of(config), Site(config)
        self._scenario = config.scenario_fn and import_callable("scenario_fn", config.scenario_fn)
        self._tries = max(_FIRST_TRIES // (1 + config.tree_count // _SEARCHED_TREES), 1)

    def draw(self, rng: np.random.Generator) -> Mission:
        """Return a new mission."""
        return self.start(rng, lambda mission: None)

    def start(
        self, rng: np.random.Generator, begin: Callable[[Mission], None], drawn: Any = None
    ) -> Mission:
        """Draw until ``begin`` finds a mission's start safe, and return that mission.

        If ``drawn`` is a mission that was drawn in advance, it is tried first.
        """
        failures: list[Any] = []
        while len(failures) < self._tries:
            site = self.site if drawn else self._site_for(rng)
            before = rng.bit_generator.state if site.config.widened else None
            try:
                mission, drawn = drawn or self._draw(site, rng), None
                begin(mission)
            except (LayoutError, UnsafeStartError) as error:
                failures.append((error, site.config, before))
            else:
                self._tries = _LATER_TRIES
                return mission
        failure, config, before = failures[0]
        if isinstance(failure, NoRoomError) and before is not None:
            raise InputError(f"{failure}{self._what_to_lower(config, rng, before)}")
        raise failure

    def _site_for(self, rng: np.random.Generator) -> Site:
        """Return the site of one episode, with the settings that the user's code returns."""
        site, task = self.site, self._task
        layout = lambda rng: task.layout(self._config, rng)  # noqa: E731
        for name, function in (("layout", layout), ("scenario_fn", self._scenario)):
            changes = function(rng) if function else {}
            try:
                if not isinstance(changes, Mapping):
                    raise InputError(f"Return a dict of settings, not {type(changes).__name__}.")
                site = Site(retuned(site.config, changes, LAYOUT)) if changes else site
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return site

    def _what_to_lower(self, config: Config, like: np.random.Generator, state: Any) -> str:
        """Return advice on which limits to lower, so that the margin shrinks and the team fits.

        Each candidate is tried on the draw that failed, by putting a copy of the generator ``like``
        in the ``state`` that it had then. If none helps, the advice is empty.
        """
        terms = deviations(vars(config))
        for cause in ("simulate_downwash", "model_error"):  # the user cannot lower these
            terms.pop(cause, None)
        name = "max_acceleration" if config.commands_rotors else max(terms, key=terms.__getitem__)
        both = [("max_acceleration", "max_speed")] * (name != "disturbance")
        for names, share in itertools.product([(name,), *both], (0.75, 0.5, 0.33, 0.2, 0.1)):
            values = {each: float(f"{share * config.worst(each):.2g}") for each in names}
            rng = copy.deepcopy(like)
            rng.bit_generator.state = state
            drawn = {"randomize": {name: None}} if getattr(config.randomize, name, None) else {}
            with contextlib.suppress(InputError):
                lowered = make_config(config, **values, **drawn)
                if not config.commands_rotors:  # too little acceleration would outlast the horizon
                    check_options(lowered, self._task.mode, "fast", "shared")
                self._draw(Site(lowered), rng)
                words = " and ".join(f"{each} to {value:g}" for each, value in values.items())
                flags = " ".join(f"--set {each}={value:g}" for each, value in values.items())
                return (
                    f" The dynamics need a tracking margin of {config.tracking_margin:g} m. "
                    f"The team fits if you lower {words} ({flags})."
                )
        return ""

    def _draw(self, site: Site, rng: np.random.Generator) -> Mission:
        config, obstacles = site.config, self._task._grow(site, rng)
        knots, starts, goals, allowance = self._task._place(site, rng)
        if config.start_positions and config.dimensions == 3:
            site.check_places("start_positions", starts)
        return Mission(
            trees=obstacles.trees,
            knots=knots,
            length=length_of(knots),
            target_speed=site.value("target_speed", rng),
            starts=starts,
            links=random_graph(rng, config.n_drones, config.edge_probability),
            disturbance=site.value("disturbance", rng),
            noise_seed=int(rng.bit_generator.random_raw()),
            polygons=obstacles.polygons,
            tags=obstacles.tags,
            latency=site.value("latency", rng),
            mass_error=site.value("mass_error", rng),
            goals=goals,
            walkers=site.walkers(rng, starts),
            walker_speed=config.walker_speed,
            bounds=site.bounds,
            allowance=allowance,
        )
