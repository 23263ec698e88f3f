"""The filter's settings, and the limits that follow from them."""

import math
import warnings
from typing import Any, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.validation import Settings, as_floats

Walls = tuple[float, float, float, float]  # x_min, x_max, y_min, y_max (m)
NO_WALLS: Walls = (-math.inf, math.inf, -math.inf, math.inf)
USUAL_MARGIN = 0.05  # (m)
# A large team gets a disc of radius _ROOM sqrt(N) gaps. That spaces the drones 1.9 gaps apart, so
# that they can pass each other on their way round a trunk.
_ROOM = 1.0
_WIDEST_FILE = 0.91  # (m) sqrt(N) gaps, for eight drones at the default margin


class Limits(NamedTuple):
    """What kernels need to know about the drones, in SI units."""

    dt: float
    max_speed: float  # per axis
    max_acceleration: float  # per axis
    tau: float  # time constant of the backup input u = -v / tau
    drone_gap: float  # least distance between two drones' centres
    obstacle_gap: float  # least distance from a drone's centre to an obstacle or a wall
    sensing_range: float
    walls: Walls
    heights: tuple[float, float] = (-math.inf, math.inf)  # floor and ceiling
    squash: tuple[float, ...] = (1.0, 1.0)  # (1, 1) in the plane, and (1, 1, 1 / downwash) in 3D

    @property
    def box(self) -> tuple[float, ...]:
        """The walls, and in three dimensions the floor and the ceiling too."""
        return (self.walls + self.heights)[: 2 * len(self.squash)]


class FilterSettings(Settings):
    """The limits, margins and weights of the safety filter, in SI units.

    Give any field as a keyword, as in ``FilterSettings(dt=0.05, drone_radius=0.15)``. The object
    cannot be changed afterwards. An environment's ``Config`` has all these fields too.

    Raises:
        InputError: If a name is unknown, a value is out of range, or two values conflict.
    """

    dt: float = Field(0.1, ge=0.001, le=1.0)
    """The control period (s). The filter is called once in each period, and its answer is held."""
    max_speed: float = Field(1.0, ge=0.01, le=10.0)
    """The speed limit on each axis (m/s).

    The axes are limited separately, so a drone can fly faster along a diagonal.
    """
    max_acceleration: float = Field(1.5, ge=0.01, le=20.0)
    """The acceleration limit on each axis (m/s^2).

    The guard relies on this much braking, so the drones must be able to reach it.
    """
    drone_radius: float = Field(0.1, gt=0.0, le=2.0)
    """The radius of a drone, including its propellers (m)."""
    safety_margin: float = Field(0.02, ge=0.001, le=2.0)
    """The clearance that remains between a drone and anything else in the worst case (m).

    The guard keeps two references apart by both radii, plus twice ``tracking_margin``, plus this
    margin. That distance is called the gap, and is 0.32 m by default.
    """
    sensing_range: float | None = Field(None, gt=0.0, le=1000.0)
    """How far a drone senses other drones and the surfaces of obstacles (m).

    By default it is the range that the guarantee needs, which is 2.49 m in the plane at the default
    limits. If you set a shorter range, the guard lowers the speed limit to suit it, and warns you.
    """
    arena: Walls | None = None
    """The walls of a rectangular arena (m). By default there are none.

    Give ``[x_min, x_max, y_min, y_max]``, or ``[width, depth]`` for an arena that is centred on the
    origin.
    """
    floor: float | None = None
    """The height of the floor, for drones that move in 3D (m). By default there is none."""
    ceiling: float | None = None
    """The height of the ceiling, for drones that move in 3D (m). By default there is none."""
    downwash: float = Field(1.0, ge=1.0, le=10.0)
    """How many times further apart drones stay vertically than side by side, in 3D.

    A value above 1 keeps a drone further from the air that another drone blows down.
    """
    tracking_margin: float = Field(USUAL_MARGIN, ge=0.0, le=2.0)
    """How far a drone may stray from its reference, the ideal point that it follows (m).

    The guard adds this margin to each drone's radius. If a drone strays further, the team brakes.
    If you leave it unset, ``GuardedReference`` and the environments widen it to suit the drones'
    dynamics.
    """
    give_way: bool = False
    """Whether a drone steps aside for a teammate that it blocks, in ``avoid`` mode.

    This helps in doors and corridors. Loading a map turns it on. The other modes and
    ``mrope swarm`` do not support it.
    """
    mover_range: float | None = Field(None, gt=0.0, le=1000.0)
    """How far a drone sees movers, which are moving obstacles such as people (m).

    The default is 6 m, or more if a slow or delayed drone needs more to step aside. A range that
    leaves no time to step aside draws a warning.
    """
    mover_delay: float = Field(0.0, ge=0.0, le=2.0)
    """How old your measurement of a mover is when the filter receives it (s).

    The filter starts its forecast of the mover that much further on. The walkers of the built-in
    environments are always measured without delay.
    """
    mover_noise: float = Field(0.0, ge=0.0, le=2.0)
    """The standard deviation of your measurement of a mover's velocity, on each axis (m/s).

    If it is above zero, each drone smooths its measurements over time, and passes movers at a
    greater distance. The walkers of the built-in environments are always measured without noise.
    """
    horizon: int = Field(35, ge=2, le=500)
    """How many steps the planner looks ahead.

    A plan ends at rest, so the horizon must be longer than a stop from ``max_speed`` takes. The
    ``avoid`` and ``guard`` modes have no planner.
    """
    rho_input: float = Field(20.0, ge=1e-3, le=1e4)
    """The planner's weight on changing the policy's acceleration (rho_1 in the paper).

    A larger weight keeps the result nearer to what the policy asked for.
    """
    rho_effort: float = Field(0.01, ge=1e-4, le=1e3)
    """The planner's weight on the accelerations after the plan's first (rho_2 in the paper)."""
    rho_slack: float = Field(600.0, ge=1e-3, le=1e5)
    """The planner's weight on slack (rho_3 in the paper).

    Slack is the distance by which a plan leaves the safe ellipse, or crosses the plane that
    separates the drone from a neighbour.
    """
    max_slack: float = Field(0.3, ge=0.0, le=10.0)
    """How far a plan may cross the plane that separates the drone from a neighbour (m).

    This bound applies only in ``paper`` and ``centralized`` mode.
    """
    planned_neighbours: int = Field(4, ge=1, le=32)
    """How many of its nearest neighbours a drone's plan keeps clear of.

    The guard keeps clear of every drone within ``sensing_range``, whatever this number is.
    """
    beta_area: float = Field(1.0, ge=0.01, le=100.0)
    """The weight on the safe ellipse's area, when it is fitted (beta_1 in the paper)."""
    beta_centre: float = Field(1.0, ge=0.01, le=100.0)
    """The weight that keeps the safe ellipse centred on the target (beta_2 in the paper)."""
    ellipse_bound: float | None = Field(None, ge=0.1, le=100.0)
    """How far the safe ellipse may reach from the target where no obstacle limits it (m).

    The ellipse must fit in an octagon around the target, and this is the distance to the octagon's
    sides. The default is 1.5 m, or more for a large team.
    """

    @field_validator("arena", mode="before")
    @classmethod
    def _read_arena(cls, value: Any) -> Walls | None:
        if value is None:
            return None
        sides = as_floats("arena", value).ravel().tolist()
        if len(sides) == 2:
            sides = [-sides[0] / 2, sides[0] / 2, -sides[1] / 2, sides[1] / 2]
        if len(sides) != 4 or not (sides[0] < sides[1] and sides[2] < sides[3]):
            raise InputError(
                "arena must be (width, depth), or (x_min, x_max, y_min, y_max) with each "
                f"minimum below its maximum; got {value!r}."
            )
        return sides[0], sides[1], sides[2], sides[3]

    @model_validator(mode="after")
    def _check_sensing_range(self) -> Self:
        least = self.range_needed(0.01) - 2.0 * self.widened
        if self.sensing_range is not None and self.sensing_range <= least:
            raise InputError(
                f"sensing_range = {self.sensing_range} m leaves no room to move: drones keep "
                f"{self.drone_gap:.2f} m apart. Raise it, or leave it out to have it derived."
            )
        return self

    @model_validator(mode="after")
    def _check_heights(self) -> Self:
        floor, ceiling = self.heights
        if ceiling <= floor:
            raise InputError(f"ceiling = {ceiling:g} m is not above floor = {floor:g} m. Raise it.")
        return self

    def with_margin(self, needed: float) -> Self:
        """Return these settings with the margin widened to ``needed`` (m), unless it was set."""
        if "tracking_margin" in self.model_fields_set or needed <= self.tracking_margin:
            return self
        values = dict(self) | {"tracking_margin": needed}
        return self.model_construct(self.model_fields_set.copy(), **values)  # type: ignore[arg-type, return-value]

    def warn_of_margin(self, needed: float, cause: str) -> None:
        """Warn if the margin is set to less than ``needed`` (m)."""
        if self.tracking_margin < needed:
            warnings.warn(
                f"tracking_margin = {self.tracking_margin:g} m is less than the {needed:.2f} m by "
                f"which a body can stray {cause}, so the team may brake or touch. Leave it out, "
                "or lower the limits.",
                stacklevel=4,
            )

    def bounding_ellipses(self, obstacles: Obstacles) -> Obstacles:
        """Return the obstacles that the ellipses keep clear of. A subclass may leave some out."""
        return obstacles

    @property
    def axes(self) -> int:
        """The number of dimensions in which the drones move, unless the caller gives another."""
        return 2

    @property
    def widened(self) -> float:
        """How much the margin was widened automatically (m). A start may lack this room."""
        if "tracking_margin" in self.model_fields_set:
            return 0.0
        return self.tracking_margin - USUAL_MARGIN

    @property
    def heights(self) -> tuple[float, float]:
        """The floor and the ceiling (m), infinite where there is none."""
        floor, ceiling = self.floor, self.ceiling
        return -math.inf if floor is None else floor, math.inf if ceiling is None else ceiling

    @property
    def drone_gap(self) -> float:
        """The least distance that the guard keeps between two references (m)."""
        return 2 * (self.drone_radius + self.tracking_margin) + self.safety_margin

    @property
    def obstacle_gap(self) -> float:
        """The least distance that the guard keeps from a reference to an obstacle or a wall (m)."""
        return self.drone_radius + self.tracking_margin + self.safety_margin

    def backup_time(self, speed: float) -> float:
        """Return the backup input's time constant (s): tau = max(speed / a_max + dt / 2, dt)."""
        return max(speed / self.max_acceleration + self.dt / 2, self.dt)

    def _widest_gap(self, axes: int, excess: float) -> float:
        return (self.drone_gap + 2 * max(excess, 0.0)) * (self.downwash if axes == 3 else 1.0)

    def range_needed(self, speed: float, axes: int = 2, excess: float = 0.0) -> float:
        """Return the sensing range (m) at which two drones always see each other in time to stop.

        Args:
            speed: The speed limit on each axis (m/s).
            axes: 2 or 3.
            excess: The largest drone's radius, less ``drone_radius`` (m).
        """
        closing = 2 * math.sqrt(axes) * speed * (self.backup_time(speed) + self.dt / 2)
        return self._widest_gap(axes, excess) + closing

    def limits(self, axes: int | None = None) -> Limits:
        """Return the limits as they are set."""
        axes = axes or self.axes
        return Limits(
            dt=self.dt,
            max_speed=self.max_speed,
            max_acceleration=self.max_acceleration,
            tau=self.backup_time(self.max_speed),
            drone_gap=self.drone_gap,
            obstacle_gap=self.obstacle_gap,
            sensing_range=self.sensing_range or self.range_needed(self.max_speed, axes),
            walls=self.arena or NO_WALLS,
            heights=self.heights,
            squash=(1.0, 1.0, 1.0 / self.downwash)[:axes],
        )

    def guard_limits(
        self, warn: bool = True, axes: int | None = None, excess: float = 0.0
    ) -> Limits:
        """Return the guard's limits, with a lower speed and a warning if the range is too short."""
        axes = axes or self.axes
        limits, reach = self.limits(axes), self.sensing_range
        needed = self.range_needed(self.max_speed, axes, excess)
        if reach is None or reach >= needed:
            return limits
        remedy = f"A range of {math.ceil(needed * 100) / 100} m keeps the full speed."
        if reach <= self.range_needed(0.01, axes, excess):
            raise InputError(
                f"sensing_range = {reach:g} m leaves no room to move: these drones keep up to "
                f"{self._widest_gap(axes, excess):.2f} m apart. {remedy}"
            )
        # Invert range_needed. It is the larger of two rising branches, one for each form of tau.
        dt, a = self.dt, self.max_acceleration
        room = (reach - self._widest_gap(axes, excess)) / (2 * math.sqrt(axes))
        speed = min(a * (math.sqrt(dt**2 + 4 * room / a) - dt) / 2, room / (1.5 * dt))
        if warn:
            warnings.warn(
                f"sensing_range = {reach:g} m is too short for {self.max_speed:g} m/s, so the "
                f"filter lowers the speed limit to {speed:.2f} m/s. {remedy}",
                stacklevel=4,
            )
        return limits._replace(max_speed=speed, tau=self.backup_time(speed))

    def paper_limits(self) -> Limits:
        """Return the limits of paper mode, which reads the measured state: no tracking margin."""
        return self.limits(2)._replace(
            drone_gap=2 * self.drone_radius + self.safety_margin,
            obstacle_gap=self.drone_radius + self.safety_margin,
        )

    def team_radius(self, n_drones: int) -> float:
        """Return the radius (m) of the disc that a team needs, or 0 if it can fly in single file.

        A team of up to eight drones can pass between trees in single file. That number is smaller
        if the margin had to be widened.
        """
        width = self.drone_gap * math.sqrt(n_drones)
        return _ROOM * width if n_drones > 8 or (self.widened and width > _WIDEST_FILE) else 0.0

    def octagon_radius(self, n_drones: int) -> float:
        """Return the inradius (m) of the ellipse's bound, with room for the whole team."""
        return self.ellipse_bound or max(1.5, 1.2 * self.drone_gap * math.sqrt(n_drones))
