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
_ROOM = 1.0  # a lattice of 1.9 gaps, in which drones can pass each other on their way round a trunk
_WIDEST_FILE = (
    0.91  # (m) the gap times the root of the team's size, for eight at the default margin
)


class Limits(NamedTuple):
    """What kernels need to know about the drones, in SI units."""

    dt: float
    max_speed: float  # per axis
    max_acceleration: float  # per axis
    tau: float  # time constant of the backup input u = -v / tau
    drone_gap: float  # least distance between two drones' centres
    obstacle_gap: float  # least distance from a drone's centre to bark or a wall
    sensing_range: float
    walls: Walls
    heights: tuple[float, float] = (-math.inf, math.inf)  # floor and ceiling
    squash: tuple[float, ...] = (1.0, 1.0)  # the diagonal of M; its length is the dimension

    @property
    def box(self) -> tuple[float, ...]:
        """The walls, and in three dimensions the floor and the ceiling too."""
        return (self.walls + self.heights)[: 2 * len(self.squash)]


class FilterSettings(Settings):
    """Limits, margins and weights of the safety filter, in SI units."""

    dt: float = Field(0.1, ge=0.001, le=1.0)
    """Control period (s)."""
    max_speed: float = Field(1.0, ge=0.01, le=10.0)
    """Speed limit on each axis (m/s)."""
    max_acceleration: float = Field(1.5, ge=0.01, le=20.0)
    """Acceleration limit on each axis (m/s^2)."""
    drone_radius: float = Field(0.1, gt=0.0, le=2.0)
    """Radius of a drone, propellers included (m)."""
    safety_margin: float = Field(0.02, ge=0.001, le=2.0)
    """Clearance kept on top of the radii and tracking margins (m)."""
    sensing_range: float | None = Field(None, gt=0.0, le=1000.0)
    """How far a drone senses drones and bark (m). By default, as far as the guarantee needs."""
    arena: Walls | None = None
    """Walls: [x_min, x_max, y_min, y_max], or [width, depth] around the origin (m)."""
    floor: float | None = None
    """Height of the floor, for drones that move in three dimensions (m)."""
    ceiling: float | None = None
    """Height of the ceiling (m)."""
    downwash: float = Field(1.0, ge=1.0, le=10.0)
    """How many times further apart drones keep above each other than side by side."""
    tracking_margin: float = Field(USUAL_MARGIN, ge=0.0, le=2.0)
    """How far a body may stray from its reference (m). If unset, it is widened as need be."""
    give_way: bool = False
    """In avoid mode, a drone steps aside for a teammate that it blocks. A map turns it on."""
    mover_range: float | None = Field(None, gt=0.0, le=1000.0)
    """How far a drone sees movers (m). By default 6, or more if it needs that to step aside."""
    mover_delay: float = Field(0.0, ge=0.0, le=2.0)
    """How old a sighting of a mover is when the filter gets it (s)."""
    mover_noise: float = Field(0.0, ge=0.0, le=2.0)
    """Standard deviation of a mover's sighted velocity, on each axis (m/s)."""
    horizon: int = Field(35, ge=2, le=500)
    """Steps that the predictive filter looks ahead."""
    rho_input: float = Field(20.0, ge=1e-3, le=1e4)
    """Weight on changing the policy's input (the paper's rho_1)."""
    rho_effort: float = Field(0.01, ge=1e-4, le=1e3)
    """Weight on later inputs (rho_2)."""
    rho_slack: float = Field(600.0, ge=1e-3, le=1e5)
    """Weight on slack (rho_3)."""
    max_slack: float = Field(0.3, ge=0.0, le=10.0)
    """Bound on a neighbour plane's slack in paper mode (m)."""
    planned_neighbours: int = Field(4, ge=1, le=32)
    """How many of the nearest neighbours get a plane. The guard heeds all in range."""
    beta_area: float = Field(1.0, ge=0.01, le=100.0)
    """Weight on the ellipse's area (beta_1)."""
    beta_centre: float = Field(1.0, ge=0.01, le=100.0)
    """Weight on the ellipse's offset from the target (beta_2)."""
    ellipse_bound: float | None = Field(None, ge=0.1, le=100.0)
    """Inradius of the octagon that bounds the ellipse (m). By default 1.5, more for large teams."""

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
        """Return these settings, with a margin that is not set widened to ``needed`` (m)."""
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
        """Return the obstacles that the ellipses keep clear of. In the plane that is all."""
        return obstacles

    @property
    def axes(self) -> int:
        """Along how many axes the drones move, where the caller does not say."""
        return 2

    @property
    def widened(self) -> float:
        """By how much the margin is wider than usual, unasked (m). A start need not leave that."""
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
        """The least distance that the guard keeps from a reference to bark or a wall (m)."""
        return self.drone_radius + self.tracking_margin + self.safety_margin

    def backup_time(self, speed: float) -> float:
        """Return tau = max(v_max / a_max + dt / 2, dt), in seconds."""
        return max(speed / self.max_acceleration + self.dt / 2, self.dt)

    def _widest_gap(self, axes: int, excess: float) -> float:
        return (self.drone_gap + 2 * max(excess, 0.0)) * (self.downwash if axes == 3 else 1.0)

    def range_needed(self, speed: float, axes: int = 2, excess: float = 0.0) -> float:
        """Return the range (m) at which any pair satisfies the invariant when it first meets.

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
        """Return the limits with the speed lowered, and a warning, if the range is too short."""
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
        """Return the radius (m) of the disc that a team needs, or 0 if it can file through gaps.

        Eight drones can, and fewer if their margin had to be widened.
        """
        width = self.drone_gap * math.sqrt(n_drones)
        return _ROOM * width if n_drones > 8 or (self.widened and width > _WIDEST_FILE) else 0.0

    def octagon_radius(self, n_drones: int) -> float:
        """Return the inradius (m) of the ellipse's bound, with room for the whole team."""
        return self.ellipse_bound or max(1.5, 1.2 * self.drone_gap * math.sqrt(n_drones))
