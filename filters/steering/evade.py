"""Steering round movers: people, animals and other robots, which do not give way.

No proof covers movers, since they can corner a drone. The berth is the clearance that a drone wants
on top of the gap. If the velocity c_wish that its wish leads to keeps the berth from every mover,
the wish stands. Otherwise the drone tries a fan of velocities c, each held either briefly or for
the whole forecast, and takes the one with the least cost

    (|c - c_wish|^2 + w_v |c - v|^2) / v_max^2 + the cost of the flight in ``forecast.py``

In space it also tries to stay above the movers that have a top, or to climb over them.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core import pipeline
from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Floats, inner, kernel, scratch
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    dot,
    largest,
    lift,
    norm,
    point,
    put,
    scale,
    sub,
    turned,
    within,
)
from mrope_env.filters.core.view import band_around, look_within, nearest_obstacle
from mrope_env.filters.guard.rows import Space, enter_world, senses_teammate
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team
from mrope_env.filters.steering.forecast import (
    FAR,
    STAGES,
    Forecast,
    Situation,
    balancing_station,
    forecast,
    forecast_movers,
)
from mrope_env.filters.steering.sightings import IN_USE, NUMBER, RADIUS, TOP, TRACKS, Sight, watch

_HEADINGS = 16
_SPEEDS = (0.3, 0.6, 1.0)  # shares of the speed limit
_NUDGES = 8  # small changes that are tried on the fan's best velocity
_NUDGE = 0.15  # their size, as a share of the speed limit
_BRIEFLY = 4  # stages of the forecast for which a velocity is held, if not for all
_STEADINESS = 0.2  # w_v, which keeps a drone from changing its mind at every step
_INTENT = 0.5  # (s) for how long an input is taken to last
_RESPONSE = 0.1  # (s) the time to reach a new velocity, as far as the acceleration limit allows
_EVADING = int(FilterStatus.EVADING)
_CORNERED = int(FilterStatus.CORNERED)


class Choice(NamedTuple):
    """A velocity to hold (m/s), and where it leads."""

    velocity: Vec
    outcome: Forecast


@kernel
def _better(best: Choice, held: Vec, s: Situation, limits: Limits) -> Choice:
    """Return the choice of a held velocity if that costs less than the best so far."""
    change, turn = sub(held, s.wished), sub(held, s.v)
    cost = (dot(change, change) + _STEADINESS * dot(turn, turn)) / limits.max_speed**2
    for stages in (_BRIEFLY, STAGES):
        if cost < best.outcome.cost:
            flight = forecast(held, stages, best.outcome.cost - cost, s, limits)
            if cost + flight.cost < best.outcome.cost:
                best = Choice(held, Forecast(cost + flight.cost, flight.room, flight.threat))
    return best


@inner
def _best_level(s: Situation, limits: Limits) -> Choice:
    """Return the best of the velocities that keep the wish's vertical part."""
    rise, speed = _with_vertical(scale(0.0, s.p), s.wished[-1]), limits.max_speed
    best = _better(Choice(s.wished, Forecast(math.inf, math.inf, 0)), s.wished, s, limits)
    for share in _SPEEDS:
        for k in range(_HEADINGS):
            heading = lift(turned((1.0, 0.0), 2.0 * math.pi * k / _HEADINGS), s.p)
            best = _better(best, along(rise, share * speed / largest(heading), heading), s, limits)
    best = _better(best, rise, s, limits)
    for k in range(_NUDGES):
        heading = lift(turned((1.0, 0.0), 0.75 * math.pi * k), s.p)
        nudged = within(along(best.velocity, _NUDGE * speed, heading), speed)
        best = _better(best, nudged, s, limits)
    return best


@inner
def _with_vertical(a: Vec, z: float) -> Vec:
    if len(a) == 2:
        return a
    return a[0], a[1], z


@inner
def _best_climb(best: Choice, s: Situation, limits: Limits) -> Choice:
    """Try the wish and the best level choice again, holding the height or rising."""
    for level in (s.wished, best.velocity):
        for share in (0.0, *_SPEEDS):
            best = _better(best, _with_vertical(level, share * limits.max_speed), s, limits)
    return best


@inner
def _may_climb(p: Vec, gap: float, movers: Floats, world: int, space: Space) -> bool:
    """Say whether a mover has a top, with no obstacle between the drone and that height."""
    top = -math.inf
    for m in range(len(movers) if len(p) == 3 else 0):
        top = max(top, movers[m, TOP]) if movers[m, TOP] < math.inf else top
    if top == -math.inf:
        return False
    band = p[-1], max(p[-1], top + 2.0 * gap)
    above = look_within(space.grid, world, p[:2], space.reach[world], band, space.sensed)
    return nearest_obstacle(above, p[:2])[1] >= 0.98 * gap


@inner
def _sense_teammates(p: Vec, who: tuple[int, int], team: Team, space: Space, found: Floats) -> int:
    """Write the positions and velocities of those in range to ``found`` (N, 2, D), and count."""
    world, count = who[0], 0
    for other in space.cells.found[: count_around(space.cells, p)]:
        if senses_teammate(p, who, other, team, space):
            put(found[count], 0, point(team.positions[world], other, p))
            put(found[count], 1, point(team.velocities[world], other, p))
            count += 1
    return count


@inner
def _steer(
    s: Situation, climbs: bool, who: tuple[int, int], team: Team, space: Space, limits: Limits
) -> None:
    """Replace and flag one drone's input, if it leads too near a mover."""
    wished, (world, drone) = forecast(s.wished, _BRIEFLY, math.inf, s, limits), who
    if wished.room == math.inf:
        return
    best = _best_level(s, limits)
    best = _best_climb(best, s, limits) if climbs else best
    if best.outcome.room < 0.0:
        team.status[who] |= _CORNERED
    if best.velocity != s.wished:
        old = point(team.inputs[world], drone, s.p)
        u = scale(1.0 / max(_RESPONSE, limits.dt), sub(best.velocity, s.v))
        u = within(u, limits.max_acceleration)
        u = _with_vertical(u, old[-1]) if best.velocity[-1] == s.wished[-1] else u
        put(team.inputs[world], drone, u)
        team.status[who] |= _EVADING
        mover = thing(Kind.MOVER, int(s.movers[wished.threat, NUMBER]))
        blame(space.causes[who], Stage.EVADE, mover, norm(sub(u, old)))


class _Notes(NamedTuple):
    """What the drones remember, and scratch for one at a time."""

    tracks: Floats  # (W, N, TRACKS or 0, 5)
    seen: Floats  # (K, 7)
    walks: Floats  # (STAGES + 1, K, 4)
    teammates: Floats  # (N, 2, D)


@pipeline.stage
def _evade(
    worlds: pipeline.Range,
    team: Team,
    movers: Floats,
    paths: Floats,
    space: Space,
    limits: Limits,
    sight: Sight,
    notes: _Notes,
) -> None:
    """Steer each drone round ``movers`` (W, K, 5 or 6), and after ``paths`` (W, V, T + 1, 2)."""
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        for drone in team.drones:
            who, tracks = (world, drone), notes.tracks[world, drone]
            p = point(team.positions[world], drone, limits.squash)
            seen = notes.seen[: watch(p[:2], movers[world], tracks, sight, limits.dt, notes.seen)]
            if team.status[who] & BRAKING or not len(seen):
                continue
            v, u = point(team.velocities[world], drone, p), point(team.inputs[world], drone, p)
            gap, reach = limits.obstacle_gap + space.excess[who], space.reach[world]
            count = _sense_teammates(p, who, team, space, notes.teammates)
            path = paths[world, drone % paths.shape[1]]
            climbs = _may_climb(p, gap, seen, world, space)
            s = Situation(
                p=p,
                v=v,
                wished=within(along(v, max(_INTENT, limits.dt), u), limits.max_speed),
                gap=gap,
                around=look_within(
                    space.grid, world, p[:2], reach, band_around(p, gap), space.sensed
                ),
                movers=seen,
                walks=notes.walks,
                teammates=notes.teammates[:count],
                path=path,
                station=balancing_station(notes.teammates[:count], path),
                stride=sight.horizon / STAGES,
            )
            forecast_movers(s, sight, limits)
            _steer(s, climbs, who, team, space, limits)


class Evasion:
    """Steers the N drones in each of W worlds round movers.

    Attributes:
        tracks: (W, N, T, 5) the movers that each drone is tracking, if sightings are noisy.
    """

    not_saved = ("_no_paths", "_movers", "_notes")

    def __init__(self, sight: Sight, limits: Limits, shape: tuple[int, int]) -> None:
        self._sight, self._limits = sight, limits
        self.tracks = np.zeros((*shape, TRACKS if sight.noise else 0, IN_USE + 1))
        self._no_paths = np.zeros((shape[0], 1, 0, 2))
        self._movers = np.zeros((shape[0], 0, 0))

    def _make_room_for(self, count: int, columns: int) -> None:
        (n_worlds, n_drones), axes = self.tracks.shape[:2], len(self._limits.squash)
        self._movers = np.zeros((n_worlds, count, columns))
        seen, walks = scratch((count, NUMBER + 1)), scratch((STAGES + 1, count, FAR + 1))
        self._notes = _Notes(self.tracks, seen, walks, scratch((n_drones, 2, axes)))

    def steer(
        self, team: Team, space: Space, movers: Floats, paths: Floats | None
    ) -> pipeline.Stage:
        """Return the stage that replaces and flags each input that leads too near a mover.

        Args:
            team: Its inputs are changed in place.
            space: The obstacles.
            movers: (W, K, 5 or 6) x, y, vx, vy, radius and top.
            paths: (W, V, T + 1, 2) the path of a target that the drones should keep up with.
        """
        _, count, columns = movers.shape
        if count > self._movers.shape[1] or columns != self._movers.shape[2]:
            self._make_room_for(count, columns)
        self._movers[:, :count], self._movers[:, count:, RADIUS] = movers, -np.inf
        paths = self._no_paths if paths is None else paths
        return _evade(team, self._movers, paths, space, self._limits, self._sight, self._notes)
