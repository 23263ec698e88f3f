"""What the filter knows during an episode, and the rules for updating it.

``FilterState`` owns the reference, the obstacles, the radii, the graph and the list of drones that
are present. ``SafetyFilter``, ``GuardedReference``, the adapter and the hardware pilot only parse
their arguments and call it. Every method here therefore takes arrays that have been checked, with
the leading axes (worlds, drones).

The rules are:

- A start, a new obstacle or a new radius is checked against the reference. It is also checked
  against the part of the reference's path that delayed bodies have yet to fly.
- A state that cannot follow from the previous one is stale if it repeats that state, and is
  otherwise a jump. A stale drone brakes, and is predicted from the accelerations that it was given.
  After a jump the reference restarts at the body, so that nothing pulls the body back.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrope_env.filters.batch import BatchFilter, Readings
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Bools, Floats, Ints
from mrope_env.filters.guard.guard import brake_flagged
from mrope_env.filters.guard.rows import ROUNDING
from mrope_env.filters.reference import Reference
from mrope_env.filters.status import FilterStatus

NO_OBSTACLES = Obstacles(np.zeros((0, 5)), (), np.zeros((0, 3)))
TRUE_DELAYS = 1 / np.linspace(1.2, 0.8, 7)  # the true delay over ``delay``, which may be 20% off
_NOWHERE = 1e12  # (m) where the reference of an absent drone waits, beyond any map
_BROKEN = int(FilterStatus.INVARIANT_BROKEN)


class Verdict(NamedTuple):
    """What the measured states (W, N) turned out to be."""

    stale: Bools
    jumped: Bools
    repeated: Bools  # exactly the same as at the last step


class FilterState:
    """A running filter for N drones in each of W worlds.

    Args:
        batch: The stages, which hold the radii and the results of the last step.

    Attributes:
        reference: What the guard acts on.
        obstacles: The obstacles of each world.
        graph: Who talks to whom in the consensus, if that was given.
        present: (N,) which drones are in the episode.
        frozen: (W, N) which drones were stale at the last step, without the caller marking them.
        settling: (W,) whether a world is still recovering from an unchecked start or a join.
    """

    def __init__(self, batch: BatchFilter) -> None:
        shape = batch.inputs.shape
        self.batch, self.delay = batch, batch.delay
        batch.explains = True
        self.reference = Reference(shape, batch.limits.dt, TRUE_DELAYS[-1] * self.delay)
        self.obstacles = [NO_OBSTACLES] * shape[0]
        self.graph: Graph | None = None
        self.present = np.ones(shape[1], dtype=bool)
        self.settling = np.zeros(shape[0], dtype=bool)
        self._last = np.full(shape, np.nan), np.full(shape, np.nan)  # as measured
        self._stale = np.zeros(shape[:2], dtype=bool)
        self.frozen = self._stale.copy()
        self._new = np.ones(shape[0], dtype=bool)  # the worlds with no step since their start
        self._refused: set[int] = set()  # the worlds whose start was unsafe
        self._changed: set[int] = set()  # the worlds whose delayed bodies may still enter a gap
        self._no_paths = np.zeros((shape[0], 1, 1, 2))

    @property
    def radii(self) -> Floats:
        """(W, N) the radius of each drone (m)."""
        return self.batch.space.excess + self.batch.settings.drone_radius

    @property
    def follows_on(self) -> Bools:
        """(W, N) whether a drone's last state was fresh, and from this episode."""
        return ~self._stale & ~self._new[:, None]

    @property
    def shares_obstacles(self) -> bool:
        """Whether every world has the same obstacles."""
        return all(map(self.obstacles[0].is_same, self.obstacles))

    def start(
        self,
        worlds: list[int],
        positions: Floats,
        velocities: Floats,
        obstacles: Sequence[Obstacles],
        recover: bool,
    ) -> None:
        """Start an episode in some worlds, with one state (K, N, D) and ``Obstacles`` for each.

        Raises:
            UnsafeStartError: If a start is unsafe and ``recover`` is false. No step is then taken
                until those worlds have been started again.
        """
        self.place(worlds, positions, velocities)
        self._new[worlds], self._stale[worlds], self.settling[worlds] = True, False, recover
        self._refused |= set(worlds)
        for world, own in zip(worlds, obstacles, strict=True):
            self.obstacles[world] = own
            self.batch.restart(world, own, self.graph)
        for world in worlds:
            if recover:
                self._note_change(world)
            else:
                self._check_start(world)
            self._refused.remove(world)

    def _check_start(self, world: int) -> None:
        """Check the reference, and the bodies, which trail it if they move."""
        p, v = self.reference.positions, self.reference.velocities
        for late in (p - self.delay * v, p) if self.delay else (p,):
            self.batch.check_start(world, Readings(late, v, late, v, self._no_paths))
        if self.delay and v[world].any():
            self._changed.add(world)

    def place(self, drones: Any, positions: Floats, velocities: Floats) -> None:
        """Put the references that ``drones`` selects (W, N) one delay ahead of their bodies."""
        self.reference.place(drones, positions + self.delay * velocities, velocities)

    def _note_change(self, world: int) -> None:
        """Prepare for a change that may have left a drone of this world too close to something."""
        self.batch.recover(world)
        if self.delay:
            self._changed.add(world)

    def move(self, drones: Bools, positions: Floats, velocities: Floats) -> None:
        """Start some drones (W, N) again in mid-episode, from their rows of a state (W, N, D)."""
        self.place(drones, positions[drones], velocities[drones])
        self.batch.forget(drones)
        for world in np.flatnonzero(drones.any(axis=1)).tolist():
            self._note_change(world)

    def set_obstacles(self, world: int, obstacles: Obstacles) -> None:
        """Replace one world's obstacles, if they differ."""
        if not obstacles.is_same(self.obstacles[world]):
            self.obstacles[world] = obstacles
            self.batch.set_obstacles(world, obstacles)
            self._note_change(world)

    def check_radius(self, radius: float) -> None:
        """Refuse a drone so wide (m) that the sensing range is too short for the speed limit."""
        settings, limits = self.batch.settings, self.batch.limits
        suited = settings.guard_limits(False, len(limits.squash), radius - settings.drone_radius)
        if suited.max_speed < limits.max_speed:
            raise InputError(
                f"A radius of {radius:g} m needs a lower speed limit than the other drones fly at. "
                "Reset them all, or raise sensing_range."
            )

    def set_radii(self, world: int, radii: Floats) -> None:
        """Give one world's drones their radii (N,), which ``check_radius`` has passed."""
        if (radii - self.batch.settings.drone_radius != self.batch.space.excess[world]).any():
            self.batch.set_radii(world, radii)
            self._note_change(world)

    def set_present(self, present: Bools, positions: Floats, velocities: Floats) -> None:
        """Say which drones (N,) take part. Those that join start from a state (W, N, D)."""
        joined, absent = (
            np.tile(m, (len(positions), 1)) for m in (present > self.present, ~present)
        )
        self.present, self.batch.drones = present, np.flatnonzero(present)
        self.reference.place(absent, np.full((1, 1), _NOWHERE), 0.0)
        self.move(joined, positions, velocities)
        self.settling |= joined.any()

    def set_lost(self, lost: Collection[int]) -> None:
        """Say which drones can no longer be steered. The others still keep clear of them."""
        steered = np.setdiff1d(np.flatnonzero(self.present), list(lost)).astype(np.int64)
        if not np.array_equal(steered, self.batch.drones):
            self.batch.drones = steered

    def require_start(self) -> None:
        """Refuse to go on from an unsafe start."""
        if self._refused:
            raise InputError(f"The reset of worlds {sorted(self._refused)} failed. Reset them.")

    def remember(self, positions: Floats, velocities: Floats) -> None:
        """Store measured states (W, N, D) that are known to follow from the previous ones."""
        self._last = positions, velocities
        self._stale[:] = self.frozen[:] = self._new[:] = False

    def judge(
        self, positions: Floats, velocities: Floats, marked: Bools, off: Bools, far: Bools
    ) -> Verdict:
        """Sort measured states (W, N, D) into fresh, stale and jumped.

        Args:
            positions: The measured positions (m).
            velocities: The measured velocities (m/s).
            marked: (W, N) the drones that the caller knows to be stale.
            off: (W, N) those that count as stale if their state repeats the previous one.
            far: (W, N) those that are too far from the reference to be steered back to it.
        """
        repeated = self.repeats(positions, velocities)
        stale = marked | (repeated & off)
        verdict = Verdict(stale, far & ~stale & self.present, repeated)
        self._last, self._stale, self.frozen = (positions, velocities), stale, stale & ~marked
        return verdict

    def repeats(self, positions: Floats, velocities: Floats) -> Bools:
        """Return which drones (W, N) have exactly the state that they had at the last step."""
        same = (positions == self._last[0]) & (velocities == self._last[1])
        return same.all(axis=2) & ~self._new[:, None]

    def flags_for(self, verdict: Verdict) -> Ints:
        """Return the flags (W, N) for a verdict. The first state of an episode is never a jump."""
        jumped = verdict.jumped & ~self._new[:, None]
        self._new[:] = False
        return verdict.stale * FilterStatus.STALE_STATE.value | jumped * FilterStatus.JUMPED.value

    def _rooms_on_the_way(self, world: int) -> tuple[Floats, Floats]:
        """Return each body's clearance (N,) beyond its gaps: now, and at worst on its way ahead.

        The way ahead is the path from the delayed body to its reference. Each period of it is
        checked as if it were a stopping segment.
        """
        limits, longest = self.batch.limits, TRUE_DELAYS[-1] * self.delay
        ages = np.append(np.arange(0.0, longest, limits.dt), longest)
        points = self.reference.before_end(ages)[0]
        chords = (points[:-1] - points[1:]) / (limits.tau - 0.5 * limits.dt)
        rooms = [self.batch.rooms(world, *piece) for piece in zip(points[1:], chords, strict=True)]
        return self.batch.rooms(world, points[-1], 0.0 * chords[0]), np.min(rooms, axis=0)

    def _check_the_way(self) -> tuple[Ints, Ints]:
        """Return two sets of flags (W, N) for delayed bodies whose way ahead lies inside a gap.

        The first marks only those that will get closer than they are now. The second marks all.
        """
        closing, inside = np.zeros((2, *self._stale.shape), dtype=np.int64)
        for world in sorted(self._changed):
            now, least = self._rooms_on_the_way(world)
            inside[world] = _BROKEN * (least < -ROUNDING)
            closing[world] = inside[world] * (least < now - 1e-3)
            if not inside[world].any():
                self._changed.remove(world)
        return closing, inside

    def step(
        self,
        wishes: Floats,
        flags: Ints | None = None,
        measured: Floats | None = None,
        paths: Floats | None = None,
        movers: Floats | None = None,
        steer: bool = True,
    ) -> None:
        """Filter the wishes (W, N, D), and move the reference on. The results are in ``batch``.

        Args:
            wishes: The accelerations that the policy asks for (m/s^2).
            flags: (W, N) status flags to add.
            measured: (W, N, D) the reference plus each body's deviation (m). By default the
                bodies are taken to be on their references.
            paths: As in a ``Readings``, for a mode that follows a target.
            movers: As for ``BatchFilter.step``.
            steer: As for ``BatchFilter.step``.
        """
        batch, p, v, inside = self.batch, self.reference.positions, self.reference.velocities, None
        if self._changed:
            closing, inside = self._check_the_way()
            flags = closing if flags is None else flags | closing
        paths = self._no_paths if paths is None else paths
        readings = Readings(p, v, p if measured is None else measured, v, paths)
        batch.step(readings, wishes, flags, movers, steer)
        if inside is not None:
            batch.status |= inside
        if len(batch.drones) < len(self.present):  # those that are only sensed fly their backup
            idle = np.ones_like(batch.status) * FilterStatus.STALE_STATE.value
            idle[:, batch.drones] = 0
            brake_flagged(v, batch.limits, batch.inputs, idle)
        self.reference.advance(batch.inputs)

    def step_unguarded(self, wishes: Floats, flags: Ints) -> None:
        """Move the reference on by the wishes as they are, or by the backup input if flagged."""
        batch = self.batch
        batch.inputs[:], batch.status[:] = wishes, flags
        brake_flagged(self.reference.velocities, batch.limits, batch.inputs, batch.status)
        self.reference.advance(batch.inputs)
