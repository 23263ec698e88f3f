"""``BatchFilter`` with the shield's stages around it, for commands to the rotors."""

import numpy as np

from mrope_env.filters.batch import BatchFilter, Readings
from mrope_env.filters.core.errors import UnsafeStartError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats, Ints
from mrope_env.filters.core.pipeline import Stages
from mrope_env.filters.quadrotor.airframe import Craft
from mrope_env.filters.quadrotor.body import Quadrotors
from mrope_env.filters.quadrotor.commands import form_of
from mrope_env.filters.quadrotor.margin import plan_of
from mrope_env.filters.quadrotor.stages import choose_plans, empty_work, follow_bodies, report
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import FilterStatus


class ShieldedBatch(BatchFilter):
    """Filters commands (W, N, 4) where ``BatchFilter`` filters accelerations.

    Args:
        craft: The drones' airframe, and how wrong it may be.
        drones: Their measured states, which the caller keeps up to date.
        settings: As for ``BatchFilter``. So are the remaining arguments.

    Attributes:
        inputs: (W, N, 3) the accelerations of the references (m/s^2).
        intervention: (W, N) the norm of the change to each command, with each entry divided by
            half of its range.
    """

    not_saved = (*BatchFilter.not_saved, "quadrotors", "form", "plan")

    def __init__(
        self,
        craft: Craft,
        drones: Quadrotors,
        settings: FilterSettings,
        limits: Limits,
        mode: str,
        solver: str = "fast",
        compression: str = "shared",
    ) -> None:
        shape = drones.positions.shape[:2]
        super().__init__(settings, limits, shape, mode, solver, compression)
        self.quadrotors, self.form = drones, form_of(craft.airframe, craft.rates)
        self.plan = plan_of(craft, limits, settings.tracking_margin)
        self._work = empty_work(shape)

    @property
    def commands(self) -> Floats:
        """(W, N, 4) the safe commands of the last step."""
        return self._work.commands

    def restart(
        self,
        world: int,
        obstacles: Obstacles,
        graph: Graph | None = None,
        readings: Readings | None = None,
    ) -> None:
        """Start an episode in one world."""
        super().restart(world, obstacles, graph, readings)
        self.commands[world] = self.form.hover

    def check_start(self, world: int, readings: Readings) -> None:
        """Check a world's start, and that the controller can bring each of its bodies to rest.

        A drone that stands on the ground has no room for its margin, so the guard lifts it off.

        Raises:
            UnsafeStartError: If the start breaks the invariant.
        """
        super().check_start(world, readings)
        standing, self.space.ground[world] = self.space.ground[world] > -np.inf, -np.inf
        team = self._team_of(*readings[:2])
        self.status[world] = FilterStatus.STALE_STATE  # so that only the controller is tried
        check = choose_plans(self.quadrotors, team, self.form, self.plan, self.limits, self._work)
        self._checking.run([check], (world, world + 1))
        unsafe = np.flatnonzero(
            (self.status[world] & FilterStatus.INVARIANT_BROKEN > 0) & ~standing
        )
        self.inputs[world], self.status[world], self.commands[world] = 0.0, 0, self.form.hover
        if unsafe.size:
            where = f" in world {world}" if len(self.status) > 1 else ""
            raise UnsafeStartError(
                f"Unsafe start for {', '.join(f'drone_{i}' for i in unsafe)}{where}. The "
                f"controller must be able to right each drone within {self.margin:.2f} m of its "
                "reference. Start upright and with the rotors at a hover, and give attitudes as "
                "x, y, z, w."
            )

    def stages(
        self,
        readings: Readings,
        wishes: Floats,
        flags: Ints,
        movers: Floats | None,
        steer: bool = True,
    ) -> Stages:
        """Yield the stages of ``step``, whose ``wishes`` are commands (W, N, 4)."""
        team, work = self._team_of(*readings[:2]), self._work
        known = self.quadrotors, team, self.form, self.plan, self.limits, work
        yield follow_bodies(wishes, flags, *known)
        yield from super().stages(readings, work.wishes, work.flags, movers, steer)
        yield choose_plans(*known)
        yield report(self.form, self.limits, work, self.space.causes, self.intervention)
