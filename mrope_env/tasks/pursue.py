"""The task in which the target flees."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.tasks import terms
from mrope_env.tasks.track import AnyTerm, Task
from mrope_env.world.evader import EvasiveTarget
from mrope_env.world.routing import TEAM_ROOM, Crossing
from mrope_env.world.site import Site
from mrope_env.world.target import Target


class Pursue(Task):
    """The task in which the target flees from the team. Subclass it for an evasive target.

    The task sets ``target_route`` to ``evasive`` and ``max_cycles`` to 300, and its filter mode is
    ``avoid``. The ``evasive`` preset also sets ``target_knowledge`` to ``estimated``, which this
    class does not.
    """

    settings: ClassVar[Mapping[str, Any]] = {"target_route": "evasive", "max_cycles": 300}
    mode = "avoid"  # the ellipse would hold back a team that has to search

    def observations(self, config: Config) -> list[AnyTerm]:
        """List the default terms, with ``sighting`` added after ``walls``.

        Args:
            config: The environment's settings.
        """
        found = super().observations(config)
        found.insert(found.index(terms.walkers), terms.sighting)
        return found

    def _route(self, site: Site, crossing: Crossing, rng: np.random.Generator) -> Floats:
        room = site.config.path_clearance + TEAM_ROOM
        return np.array(
            [crossing.open_spot(site.grid, 0, crossing.somewhere(rng.random()), room)] * 2
        )

    def _target(self, config: Config, n_worlds: int, length: int) -> Target:
        return EvasiveTarget(config, n_worlds, length)
