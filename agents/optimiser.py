"""Distributed aggregative tracking, one drone at a time.

The team minimises sum_i l_i(z_i, sigma), where sigma is the mean of the planned positions z_i:

    l_i = gamma_1 (|sigma - z_i|^2 - d^2)^2 + gamma_2 |sigma - c|^2 + gamma_3 |z_i - p_i|^2
          + gamma_4 sum_j max(0, D - |z_i - p_j|)^2

c is the target, p_i the drone's measured position, and p_j that of a drone that it senses. No
drone knows sigma. Each tracks it in s_i, and the mean of grad_2 l in y_i, by averaging with its
neighbours in the communication graph:

    z_i+ = z_i - alpha (grad_1 l_i(z_i, s_i) + y_i)
    s_i+ = sum_j a_ij s_j + z_i+ - z_i
    y_i+ = sum_j a_ij y_j + grad_2 l_i(z_i+, s_i+) - grad_2 l_i(z_i, s_i)

A team too large for the ring of radius d fills the band from there out to R instead: the first term
then counts only how far a drone is outside that band.

``anticipate`` adds four things to the paper's scheme:

1. z and s move with the target between steps.
2. Each iterate is projected into the ellipses just ahead. If a tree pushes one drone aside, the
   others then shift to keep the centroid on the target.
3. A drone contributes to s the point halfway between z and its measured position. The others then
   also make up for a drone that the filter holds back.
4. Before a narrow gap, the spacing term ignores distances across the path, so that drones which
   fly side by side fall into single file.

A drone's memory is an array (ROWS, 2), with the rows named below.
"""

import math
from typing import Any, NamedTuple

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    apply,
    at,
    clip,
    dot,
    inverse,
    mix,
    norm,
    product,
    put,
    rightward,
    scale,
    sub,
    unit,
)
from mrope_env.filters.ellipse.fit import shape_of

CENTROID, MEAN_GRADIENT = 0, 1  # s and y: the two rows that are sent to neighbours
PLAN = 2  # z
OWN_GRADIENT = 3  # grad_2 l_i at the last iteration
TARGET = 4  # c at this step
SPACING = 5  # gradient of the spacing term, held through a step
INTEGRAL = 6  # of the position error
POSITION = 7  # p_i at this step
OFFSET = 8  # the share of p_i - z_i that has been added to s
LAST_PLAN = 9  # z at the start of this step
ROWS = 10
_LONGEST_MOVE = 0.05  # (m) in one iteration; the quartic term is too steep for alpha far out
_SPACING = 1.5  # D, in drone gaps
_FILLED = 0.9  # R, as a share of the radius that the filter gives a large team
_SOFTNESS = 0.25  # (m^2) the square of the default stand-off
_LOOK_AHEAD = (1.1, 0.55)  # the plan must fit the ellipses this far ahead, in stopping times
_MEASURED_SHARE = 0.5  # of the measured position in what a drone adds to the centroid
_PLAN_FEED_FORWARD = 0.5  # share of the plan's own velocity that is fed forward
# A team in single file lags behind the target. So it forms a file only where it could not catch up
# after a jam: if an ellipse ahead has a half-width under _NARROW spacings, and the target moves at
# over _HURRIED times the speed limit. Each condition takes effect gradually, over a range of _FADE.
_NARROW, _HURRIED, _FADE = 0.6, 0.55, 0.15
_FILING = 2.8  # how long before the gap the file starts to form, in stopping times


class Gains(NamedTuple):
    """The fields of ``TrackerSettings``, and what they need from the scenario, in SI units."""

    gamma_standoff: float
    gamma_centroid: float
    gamma_measured: float
    gamma_spacing: float
    step_size: float
    iterations: int
    kp: float
    kv: float
    ki: float
    anticipate: bool
    standoff: float  # d
    outer: float  # R
    spacing: float  # D
    sensing_range: float
    filing_steps: int
    look_ahead: tuple[int, int]  # steps
    dt: float
    max_speed: float
    max_acceleration: float


def formation_radius(config: Config) -> float:
    """Return how far (m) from the target the tracker's outermost drones fly."""
    band = _FILLED * config.team_radius(config.n_drones) * config.tracker.anticipate
    fits_ring = 2.0 * math.pi * config.standoff >= config.n_drones * _SPACING * config.drone_gap
    return config.standoff if fits_ring else max(config.standoff, band)


def make_gains(config: Config) -> Gains:
    """Collect the tracker's constants. kp and kv are capped to stay stable at a long ``dt``."""
    tracker, dt = config.tracker, config.dt
    stable: dict[str, Any] = {"kp": min(tracker.kp, 0.5 / dt**2), "kv": min(tracker.kv, 1.0 / dt)}
    far, near = (min(round(x * config.limits().tau / dt), config.horizon) for x in _LOOK_AHEAD)
    return Gains(
        outer=formation_radius(config),
        **(tracker.model_dump() | stable),
        standoff=config.standoff,
        spacing=min(_SPACING * config.drone_gap, config.limits().sensing_range),
        sensing_range=config.limits().sensing_range,
        filing_steps=min(round(_FILING * config.limits().tau / dt), config.horizon),
        look_ahead=(far, near),
        dt=config.dt,
        max_speed=config.max_speed,
        max_acceleration=config.max_acceleration,
    )


@kernel
def project_on_ellipse(point: Vec, ellipse: Floats) -> Vec:
    """Return the nearest point of the ellipse (5,).

    With M = B B and r = point - c, it is c + M (M + t I)^-1 r, for the t >= 0 that puts it on the
    rim. Newton's method on 1 / |B (M + t I)^-1 r| = 1 rises to that t from zero.
    """
    shape, centre = shape_of(ellipse), (ellipse[3], ellipse[4])
    r, squared, t = sub(point, centre), product(shape, shape), 0.0
    in_disc = apply(inverse(shape), r)
    if dot(in_disc, in_disc) <= 1.0:
        return point
    for _ in range(30):
        resolvent = inverse(mix(1.0, squared, t, (1.0, 0.0, 0.0, 1.0)))
        in_disc = apply(shape, apply(resolvent, r))
        length = norm(in_disc)
        if length <= 1.0 + 1e-12:
            break
        t += (length - 1.0) * length * length / dot(in_disc, apply(resolvent, in_disc))
    return add(centre, apply(shape, in_disc))


@inner
def _standoff_gradient(memory: Floats, gains: Gains) -> Vec:
    """Return the first term's gradient in sigma, which is minus its gradient in z."""
    inward = sub(at(memory, CENTROID), at(memory, PLAN))
    squared, inner_edge, outer_edge = dot(inward, inward), gains.standoff**2, gains.outer**2
    excess = squared - clip(squared, inner_edge, outer_edge)
    if excess > 0.0 and outer_edge > inner_edge:  # keep a wide band's edge as soft as the ring
        excess *= min(_SOFTNESS / outer_edge, 1.0)
    return scale(4.0 * gains.gamma_standoff * excess, inward)


@inner
def _refresh_gradient(memory: Floats, gains: Gains) -> None:
    """Evaluate grad_2 l_i, and add its change to y."""
    off_target = sub(at(memory, CENTROID), at(memory, TARGET))
    gradient = along(_standoff_gradient(memory, gains), 2.0 * gains.gamma_centroid, off_target)
    change = sub(gradient, at(memory, OWN_GRADIENT))
    put(memory, MEAN_GRADIENT, add(at(memory, MEAN_GRADIENT), change))
    put(memory, OWN_GRADIENT, gradient)


@inner
def _move_plan(memory: Floats, move: Vec) -> None:
    """Move z, and s with it, which keeps the mean of s equal to the mean of z."""
    put(memory, PLAN, add(at(memory, PLAN), move))
    put(memory, CENTROID, add(at(memory, CENTROID), move))


@kernel
def start_plan(memory: Floats, position: Vec, target: Vec) -> None:
    """Clear a drone's memory, and set z = s = its position."""
    for row in range(ROWS):
        put(memory, row, (0.0, 0.0))
    _move_plan(memory, position)
    put(memory, TARGET, target)


@inner
def _narrows(path: Floats, ellipses: Floats, gains: Gains) -> tuple[Vec, float]:
    """Return the direction across the narrowest ellipse ahead, and the need (0 to 1) to file."""
    least, across, speed = math.inf, (0.0, 0.0), 0.0
    for k in range(gains.filing_steps):
        onward = sub(at(path, k + 1), at(path, k))
        half_width = norm(apply(shape_of(ellipses[k]), rightward(unit(onward))))
        if half_width < least:
            least, across, speed = half_width, rightward(unit(onward)), norm(onward) / gains.dt
    narrow = clip((_NARROW - least / gains.spacing) / _FADE, 0.0, 1.0)
    return across, narrow * clip((speed / gains.max_speed - _HURRIED) / _FADE, 0.0, 1.0)


@kernel
def begin_step(
    memory: Floats, position: Vec, path: Floats, ellipses: Floats, others: Floats, gains: Gains
) -> None:
    """Take in this step's measurements. ``others`` (K, 2) may include the drone's own position."""
    target, across, squeeze = at(path, 0), (0.0, 0.0), 0.0
    if gains.anticipate:
        _move_plan(memory, sub(target, at(memory, TARGET)))
        offset = scale(_MEASURED_SHARE, sub(position, at(memory, PLAN)))
        put(memory, CENTROID, add(at(memory, CENTROID), sub(offset, at(memory, OFFSET))))
        put(memory, OFFSET, offset)
        across, squeeze = _narrows(path, ellipses, gains)
    put(memory, LAST_PLAN, at(memory, PLAN))
    put(memory, TARGET, target)
    put(memory, POSITION, position)
    push = (0.0, 0.0)
    for j in range(len(others)):
        away = sub(position, at(others, j))
        sensed = 0.0 < norm(away) <= gains.sensing_range
        away = along(away, -squeeze * dot(away, across), across)
        if sensed and norm(away) < gains.spacing:
            overlap = gains.spacing - norm(away)
            push = along(push, -2.0 * gains.gamma_spacing * overlap, unit(away))
    put(memory, SPACING, push)
    _refresh_gradient(memory, gains)


@inner
def _fit_ahead(point: Vec, path: Floats, ellipses: Floats, gains: Gains) -> Vec:
    """Move a point so that, carried along with the target, it lies in the ellipses to come."""
    for k in gains.look_ahead:
        travel = sub(at(path, k), at(path, 0))
        point = sub(project_on_ellipse(add(point, travel), ellipses[k]), travel)
    return point


@kernel
def iterate(memory: Floats, pull: Floats, path: Floats, ellipses: Floats, gains: Gains) -> None:
    """Run one iteration.

    Args:
        memory: (ROWS, 2).
        pull: (2, 2) sum_j a_ij (x_j - x_i), for x = s and for x = y.
        path: (T + 1, 2) the target, now and ahead (m).
        ellipses: (T + 1, 5) the safe ellipse at each of those points.
        gains: The constants.
    """
    plan = at(memory, PLAN)
    slope = sub(at(memory, MEAN_GRADIENT), _standoff_gradient(memory, gains))
    slope = along(slope, 2.0 * gains.gamma_measured, sub(plan, at(memory, POSITION)))
    move = scale(-gains.step_size, add(slope, at(memory, SPACING)))
    move = scale(min(norm(move), _LONGEST_MOVE), unit(move))
    if gains.anticipate:
        move = sub(_fit_ahead(add(plan, move), path, ellipses, gains), plan)
    for row in (CENTROID, MEAN_GRADIENT):
        put(memory, row, add(at(memory, row), at(pull, row)))
    _move_plan(memory, move)
    _refresh_gradient(memory, gains)


@kernel
def steer(memory: Floats, velocity: Vec, path: Floats, ellipse: Floats, gains: Gains) -> Vec:
    """Return the acceleration (m/s^2) of a PID controller towards the plan, within the limit.

    With ``anticipate``, the plan is already inside the ellipses, and the target's motion along
    ``path`` (>= 3, 2) is fed forward. Without it, the drone aims to come to rest at the plan's
    projection on ``ellipse`` (5,), as in the paper.
    """
    goal, wanted, u = at(memory, PLAN), (0.0, 0.0), (0.0, 0.0)
    if gains.anticipate:
        now = scale(1.0 / gains.dt, sub(at(path, 1), at(path, 0)))
        u = scale(1.0 / gains.dt, sub(scale(1.0 / gains.dt, sub(at(path, 2), at(path, 1))), now))
        u = scale(min(norm(u), gains.max_acceleration), unit(u))
        wanted = along(now, -0.5 * gains.dt, u)
        wanted = along(wanted, _PLAN_FEED_FORWARD / gains.dt, sub(goal, at(memory, LAST_PLAN)))
    else:
        goal = project_on_ellipse(goal, ellipse)
    error = sub(goal, at(memory, POSITION))
    u = along(along(u, gains.kp, error), gains.kv, sub(wanted, velocity))
    u = along(u, gains.ki, at(memory, INTEGRAL))
    put(memory, INTEGRAL, along(at(memory, INTEGRAL), gains.dt, error))
    largest = max(abs(u[0]), abs(u[1]), gains.max_acceleration)
    return scale(gains.max_acceleration / largest, u)
