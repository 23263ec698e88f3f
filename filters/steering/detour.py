"""Leading a drone round the obstacles that stand between it and where its wish points.

Sliding along an obstacle gets a drone past a trunk. It does not get the drone along a wall to its
door, nor out of a pocket, where the way first leads back. So a drone that an obstacle blocks sends
a scout ahead (see ``scout.py``), and follows the scout for as long as its policy wants to go on. In
3D it goes over or under the obstacle instead, if that is shorter. A drone that has been stuck for a
while counts its teammates as obstacles too.

While a drone flies sideways, its wish is partly a wish to brake, and says little about its goal. So
on a long detour it stops now and then to take a bearing. If the goal cannot be reached, it rests.
"""

import math

import numpy as np

from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    at,
    dot,
    lift,
    norm,
    point,
    put,
    rightward,
    scale,
    sub,
    times,
    unit,
)
from mrope_env.filters.core.view import View, band_around, is_clear, look_within, nearest_obstacle
from mrope_env.filters.guard.braking import full_braking
from mrope_env.filters.guard.rows import Space, senses_teammate
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import Team
from mrope_env.filters.steering.bearings import FAR, take_bearing
from mrope_env.filters.steering.climb import (
    Climber,
    Route,
    extra_length,
    leads_on,
    over_or_under,
    round_the_edge,
    straight_across,
)
from mrope_env.filters.steering.intent import drive, intended_velocity, sought_velocity
from mrope_env.filters.steering.progress import (
    CLIMBING,
    FOLLOWING,
    FREE,
    RESTING,
    STILL,
    STOPPING,
    Flight,
    come_to_rest,
    is_circling,
    is_stuck,
    keep,
    recall,
    stays_at_rest,
)
from mrope_env.filters.steering.scout import (
    PAST,
    RETURNING,
    SHUT_OUT,
    STRIDE,
    WALKING,
    consider,
    first_contact,
    is_overtaken,
    read,
    send,
    start_afresh,
    walk,
    write,
)

_STRIDES = 64  # the most steps that a scout takes in one go: 5 m with the default gap
_IN_EARNEST = 0.2  # share of the input limit. A gentler wish may be for a goal just inside the gap.
_ALIGNED = 0.9  # least cosine between wish and sought velocity. In a turn, neither shows the goal.
_PATIENCE = 2.0  # a detour is given up when a leg takes this many times as long as it should
_GROWTH = (1.0, 1.5, 2.25, 3.4, 5.0)  # how the distance between stops grows with their number
_WAITS = 2  # how many times a stuck drone waits for a clear way round its teammates
_FLEETING = 0.25  # the least rate at which doubt grows on a detour round teammates
_GO_ON, _ANY_WAY, _ONLY_A_CLIMB, _OFF_THE_WALL = range(4)  # whether a detour starts, and which
_PASSING = 20.0  # backup times that a moving goal may take to pass through an obstacle
_FORGETTING = 4.0  # backup times of free flight, after which the goal may well be another


@inner
def _surroundings(f: Flight, crowded: bool, team: Team, space: Space, limits: Limits) -> View:
    """Return the obstacles at a drone's height, and if ``crowded`` its teammates there as discs."""
    band, reach, m = band_around(f.p, f.gap), space.reach[f.world], limits.squash
    view = look_within(space.grid, f.world, f.p[:2], reach, band, space.sensed)
    positions, count = team.positions[f.world], len(view.trees)
    for slot in range(count_around(space.cells, f.p) if crowded else 0):
        other = space.cells.found[slot]
        offset = sub(point(positions, other, m), f.p)
        level = len(m) == 2 or abs(times(m, offset)[-1]) < limits.drone_gap
        if level and senses_teammate(f.p, (f.world, f.drone), other, team, space):
            put(space.sensed, count, at(positions, other))
            radius = limits.drone_gap - limits.obstacle_gap + space.excess[f.world, other]
            space.sensed[count, 2], count = radius, count + 1
    return View(view.eye, reach, space.sensed[:count], view.polygons, f.world, band)


@kernel
def _try_side(
    note: np.void, view: View, start: Vec, side: float, gap: float, limits: Limits
) -> float:
    """Return the extra length (m) of the way past on one side, as far as the drone can tell."""
    scout, goal, length = note["scout"], read(note["bearings"]["goal"]), norm(sub(start, view.eye))
    send(scout, start, side, gap)
    for _ in range(_STRIDES):
        walk(scout, view, goal, gap, limits.walls)
        if scout["state"] != WALKING or norm(sub(read(scout["place"]), view.eye)) > view.reach:
            break
        length += STRIDE * gap
    if scout["state"] in (RETURNING, SHUT_OUT) or scout["side"] != side:
        return math.inf
    if note["crowded"] and scout["state"] != PAST and note["jams"] <= _WAITS:
        return math.inf  # the teammates will probably have moved before a way is found
    offset, onward = sub(read(scout["place"]), view.eye), unit(sub(goal, view.eye))
    extra = extra_length(length, dot(offset, onward), dot(offset, rightward(onward)))
    return extra if scout["state"] == PAST else _STRIDES * gap - dot(offset, onward)


@inner
def _climber(f: Flight, limits: Limits) -> Climber:
    return Climber(f.world, (f.p[0], f.p[1], f.p[-1]), f.gap, limits.heights)


@inner
def _start_climb(note: np.void, route: Route, way: Vec, f: Flight, limits: Limits) -> None:
    note["phase"] = CLIMBING
    note["seconds"] = _PATIENCE * (norm(sub(route.first, _climber(f, limits).p)) / note["speed"])
    note["seconds"] += _PATIENCE * 2.0 * limits.tau
    keep(note["aim"], route.first)
    keep(note["after"], route.second)
    keep(note["way"], way)


@inner
def _take_bearing_in_flight(
    note: np.void, view: View, onward: Vec, gap: float, limits: Limits
) -> None:
    """Take a bearing. If it puts the goal inside an obstacle, keep only its direction at first.

    A goal that moves would be out again before the scout had lapped the obstacle.
    """
    bearings = note["bearings"]
    take_bearing(bearings, view.eye, onward)
    covered = nearest_obstacle(view, read(bearings["goal"]))[1] < gap
    if covered and note["troubled"] < _PASSING * limits.tau:
        write(bearings["goal"], along(view.eye, FAR, onward))


@inner
def _start(note: np.void, f: Flight, team: Team, space: Space, limits: Limits) -> None:
    """Start a detour by the shortest way. If both sides cost the same, keep the last side."""
    sought = sought_velocity(f.v, f.wish, limits)
    onward, side = unit(sought[:2]), -1.0 if note["scout"]["side"] < 0.0 else 1.0
    note["speed"] = norm(intended_velocity(f.v, point(team.inputs[f.world], f.drone, f.v), limits))
    if f.skimming:
        _start_round_the_edge(note, f, sought, space, limits)
        return
    view = _surroundings(f, note["crowded"], team, space, limits)
    _take_bearing_in_flight(note, view, onward, f.gap, limits)
    start = first_contact(view, onward, f.gap, limits.tau * norm(f.v))
    extra = _try_side(note, view, start, side, f.gap, limits)
    other = _try_side(note, view, start, -side, f.gap, limits)
    send(note["scout"], start, -side if other < extra - 0.1 * f.gap else side, f.gap)
    hopeless = note["crowded"] and min(extra, other) == math.inf  # teammates may yet move away
    note["phase"], note["stops"], note["doubt"] = FREE if hopeless else FOLLOWING, 0, 0.0
    note["seconds"] = _PATIENCE * limits.tau
    write(note["aim"], view.eye)
    _consider_climb(note, f, lift(onward, f.p), min(extra, other), space, limits)


@inner
def _start_round_the_edge(
    note: np.void, f: Flight, sought: Vec, space: Space, limits: Limits
) -> None:
    """Start a climb past a slab, once sliding along it has nothing more to give."""
    if len(sought) == 2:
        return
    up = 1.0 if sought[2] > 0.0 else -1.0
    if norm(sought[:2]) > 0.2 * abs(sought[2]):
        return
    route = round_the_edge(_climber(f, limits), up > 0.0, space)
    if route.extra == math.inf or note["way"][2] == -up:  # the goal is inside the slab
        come_to_rest(note, f)
    else:
        _start_climb(note, route, (0.0, 0.0, up), f, limits)


@inner
def _climb(note: np.void, f: Flight, limits: Limits) -> Vec:
    """Return the velocity that leads through a climb's two waypoints, and end it at the second."""
    offset = sub(recall(note["aim"], f.p), f.p)
    after = sub(recall(note["after"], f.p), f.p)
    if offset != after and norm(offset) < 0.3 * f.gap:
        keep(note["aim"], recall(note["after"], f.p))
        note["seconds"], offset = _PATIENCE * (norm(after) / note["speed"] + 2 * limits.tau), after
    way = recall(note["way"], f.p)
    if (offset == after and dot(after, way) < STRIDE * f.gap) or _is_unwanted(note, f, way, limits):
        note["phase"] = FREE
    slowing = math.inf if offset == after else 2.0 * norm(offset) / limits.tau
    return scale(min(note["speed"], slowing), unit(offset))


@inner
def _is_unwanted(note: np.void, f: Flight, way: Vec, limits: Limits) -> bool:
    """Say whether the policy has stopped wanting to go along ``way``, and is not just braking."""
    return dot(f.wish, way) <= 0.0 and _is_doubtful(note, f, way, limits)


@inner
def _is_doubtful(note: np.void, f: Flight, way: Vec, limits: Limits) -> bool:
    """Say whether the sought velocity has little speed along ``way``."""
    return dot(sought_velocity(f.v, f.wish, limits), way) < 0.2 * note["speed"]


@inner
def _advance_scout(note: np.void, view: View, gap: float, limits: Limits) -> None:
    """Walk the scout on for as long as the drone can see it, and aim at where it was last seen."""
    scout, goal = note["scout"], read(note["bearings"]["goal"])
    for _ in range(_STRIDES):
        place, aim = read(scout["place"]), read(note["aim"])
        distance = norm(sub(place, view.eye))
        seen = distance < view.reach - 2.0 * gap and is_clear(view, place, 0.95 * gap)
        if not (seen or norm(sub(aim, view.eye)) < STRIDE * gap):
            break
        if place != aim:
            write(note["aim"], place)
            note["seconds"] = _PATIENCE * (distance / note["speed"] + limits.tau)
        if scout["state"] in (PAST, SHUT_OUT):
            break
        walk(scout, view, goal, gap, limits.walls)


@inner
def _follow(note: np.void, f: Flight, team: Team, space: Space, limits: Limits) -> Vec:
    """Return the level velocity that follows the scout, and end or pause the detour if due."""
    view, scout = _surroundings(f, note["crowded"], team, space, limits), note["scout"]
    _advance_scout(note, view, f.gap, limits)
    offset, bearings = sub(read(note["aim"]), view.eye), note["bearings"]
    arrived = read(note["aim"]) == read(scout["place"]) and norm(offset) < 2.0 * f.gap
    goal = read(bearings["goal"])
    way = lift(unit(sub(goal, view.eye)), f.p)
    doubt = max(_is_doubtful(note, f, way, limits), _FLEETING * note["crowded"])
    note["doubt"] += limits.dt * doubt
    unwanted, growth = _is_unwanted(note, f, way, limits), _GROWTH[min(note["stops"], 4)]
    due = norm(sub(view.eye, read(bearings["place"]))) > growth * max(view.reach, 15.0 * f.gap)
    due |= unwanted or note["doubt"] > 2.0 * growth * limits.tau
    past = scout["state"] == PAST and (arrived or is_overtaken(scout, view, goal, f.gap))
    if past or (unwanted and note["stops"] == 0):
        note["phase"] = FREE
    elif note["crowded"]:  # teammates move, so nothing is to be learnt from their outline
        note["phase"] = FREE if due or scout["state"] in (RETURNING, SHUT_OUT) else FOLLOWING
    elif due or (arrived and scout["state"] == SHUT_OUT):
        note["phase"] = STOPPING
    speed = norm(intended_velocity(f.v[:2], at(team.inputs[f.world], f.drone), limits))
    if scout["state"] != PAST:  # a long wall may have a window, or get lower
        hopeful = scout["state"] == WALKING and note["stops"] == 0
        ahead = norm(sub(read(scout["place"]), view.eye)) if hopeful else math.inf
        _consider_climb(note, f, way, ahead, space, limits)
    return scale(max(speed, note["speed"]), unit(offset))


@inner
def _consider_climb(
    note: np.void, f: Flight, way: Vec, extra: float, space: Space, limits: Limits
) -> None:
    """In 3D, start a climb past the obstacle along ``way``, if it adds less than ``extra`` (m).

    As for the scout, the drone may leave an outline only if that brings it nearer to the goal than
    it has ever been.
    """
    if len(way) == 2:
        return
    drone, goal = _climber(f, limits), read(note["bearings"]["goal"])
    route = over_or_under(drone, way[:2], space)
    route = route if route.extra < math.inf else straight_across(drone, way[:2], space)
    if route.extra < extra:
        lost = norm(sub(goal, route.second[:2])) - norm(sub(goal, read(note["scout"]["nearest"])))
        if lost < 0.0 or leads_on(drone, route, scale(lost, way[:2]), space):
            _start_climb(note, route, way, f, limits)


@inner
def _stop_sliding(note: np.void, f: Flight, space: Space, limits: Limits) -> None:
    """Start a climb straight across the obstacle, if that is shorter than the slide so far."""
    if len(f.p) == 2:
        return
    drone = _climber(f, limits)
    route = straight_across(drone, unit(f.wish[:2]), space)
    if route.extra < note["troubled"] * norm(f.v):
        note["speed"] = norm(intended_velocity(f.v, f.wish, limits)) + STILL * limits.max_speed
        _start_climb(note, route, lift(unit(sub(route.second, drone.p)[:2]), f.p), f, limits)


@inner
def _take_bearing_at_rest(note: np.void, f: Flight, limits: Limits) -> None:
    """Decide from the wish at a stop whether to go on, to give up, or to rest."""
    scout, level = note["scout"], sought_velocity(f.v, f.wish, limits)[:2]
    expected, former = sub(read(note["bearings"]["goal"]), f.p[:2]), read(note["bearings"]["place"])
    agrees = take_bearing(note["bearings"], f.p[:2], unit(level))
    note["stops"], note["doubt"], note["seconds"] = note["stops"] + 1, 0.0, 4.0 * limits.tau
    note["seconds"] += _PATIENCE * norm(sub(read(note["aim"]), f.p[:2])) / note["speed"]
    if norm(f.wish[:2]) < _IN_EARNEST * limits.max_acceleration:
        note["phase"] = FREE
    elif scout["state"] == SHUT_OUT and (agrees or (f.barred and dot(level, expected) > 0.0)):
        come_to_rest(note, f)
    else:
        note["phase"] = FOLLOWING
        if not agrees:
            start_afresh(scout, f.gap)
            for place in (former, f.p[:2]):
                consider(scout, place, read(note["bearings"]["goal"]))


@kernel
def _steer(note: np.void, f: Flight, start: int, team: Team, space: Space, limits: Limits) -> None:
    """Start or go on with a detour, and replace the drone's input while that lasts."""
    inputs = team.inputs[f.world]
    if start == _OFF_THE_WALL:
        _stop_sliding(note, f, space, limits)
    elif start != _GO_ON:
        _start(note, f, team, space, limits)
    if start == _ONLY_A_CLIMB and note["phase"] != CLIMBING:
        note["phase"], note["bearings"]["known"] = FREE, False
    if note["phase"] == STOPPING and norm(f.v[:2]) < STILL * limits.max_speed:
        _take_bearing_at_rest(note, f, limits)
    if note["phase"] == FOLLOWING:
        wanted = _follow(note, f, team, space, limits)
        if note["phase"] == FOLLOWING:
            put(inputs, f.drone, drive(f.v[:2], wanted, limits))
    if note["phase"] == STOPPING:
        note["seconds"] += limits.dt
        put(inputs, f.drone, full_braking(f.v[:2], limits))
    if note["phase"] == CLIMBING:
        climbing = _climb(note, f, limits)
        if note["phase"] == CLIMBING:
            put(inputs, f.drone, drive(f.v, climbing, limits))


@inner
def _is_in_earnest(f: Flight, limits: Limits) -> bool:
    """Say whether a wish is strong, and points the same way as the velocity that it seeks."""
    sought = sought_velocity(f.v, f.wish, limits)
    aligned = dot(f.wish, sought) > _ALIGNED * norm(f.wish) * norm(sought)
    return aligned and norm(f.wish) > _IN_EARNEST * limits.max_acceleration


@inner
def _cruises_in_space(f: Flight, limits: Limits) -> bool:
    """Say whether a drone in 3D holds its speed. Its wish is then too weak for a detour."""
    braking = dot(f.wish, unit(f.v)) < -_IN_EARNEST * limits.max_acceleration
    return len(f.p) == 3 and norm(f.v) > 0.3 * limits.max_speed and not (braking or f.skimming)


@inner
def _slides_in_space(note: np.void, f: Flight, limits: Limits) -> bool:
    """Say whether a drone in 3D has been led along an obstacle that its wish keeps pushing into."""
    pushing = norm(f.wish[:2]) > _IN_EARNEST * limits.max_acceleration
    return len(f.p) == 3 and pushing and note["troubled"] > limits.tau and not f.skimming


@inner
def _is_dithering(note: np.void, f: Flight, limits: Limits) -> bool:
    """Say whether a drone that has long been barred is so near its goal that its wish is gentle."""
    gentle = norm(f.wish) < _IN_EARNEST * limits.max_acceleration
    idle = note["phase"] == FREE and norm(f.v) < STILL * limits.max_speed
    return f.barred and gentle and idle and note["troubled"] > 2.0 * _PASSING * limits.tau


@inner
def take_detour(note: np.void, f: Flight, team: Team, space: Space, limits: Limits) -> None:
    """Keep a drone's note up to date, and replace its input if it is on a detour."""
    blocked, was_free = f.barred or f.crowded, note["calm"] > 0.0
    note["calm"] = 0.0 if blocked or FREE < note["phase"] < RESTING else note["calm"] + limits.dt
    note["troubled"] = 0.0 if note["calm"] > limits.tau else note["troubled"] + limits.dt
    if note["phase"] == RESTING:
        if stays_at_rest(note, f, limits):
            return
        note["phase"], note["way"][2], note["bearings"]["known"] = FREE, 0.0, False
    if note["calm"] > _FORGETTING * limits.tau:
        note["wound"], note["way"][2], note["bearings"]["known"] = 0.0, 0.0, False
    elif (is_circling(note, f) and blocked) or _is_dithering(note, f, limits):
        come_to_rest(note, f)
        return
    note["seconds"] -= limits.dt
    if note["seconds"] <= 0.0:
        note["phase"] = FREE
    start = _GO_ON
    stuck, meets_obstacle = is_stuck(note, f, limits), f.barred and note["phase"] == FREE
    if (stuck or meets_obstacle) and _is_in_earnest(f, limits):
        start, note["crowded"], note["waited"] = _ANY_WAY, stuck, 0.0 if stuck else note["waited"]
        note["jams"] += stuck
    elif meets_obstacle and was_free and _cruises_in_space(f, limits):
        start, note["crowded"] = _ONLY_A_CLIMB, False
    elif meets_obstacle and _slides_in_space(note, f, limits):
        start = _OFF_THE_WALL
    if start != _GO_ON or note["phase"] != FREE:
        _steer(note, f, start, team, space, limits)
