"""Tracker missions among four walkers that aim through the team and do not give way."""

from typing import NamedTuple

import numpy as np

import mrope_env
from benchmarks.common import print_table
from benchmarks.referee import least_distances, parabola, room_to_obstacles
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import FilterStatus, SafetyFilter

RADIUS, COUNT = 0.25, 4


class Encounter(NamedTuple):
    """The least room (m) from a drone's rim to each kind of thing, and the mission's success."""

    walkers: float
    drones: float
    trees: float
    success: bool
    flags: int  # all that the filter reported


def fly(
    seed: int, speed: float, mode: str = "certified", together: bool = False, told: bool = True
) -> Encounter:
    """Fly the default mission. Each walker's line meets the target, through any trunks.

    They come from random directions at random times, or ``together``: all at the same moment.
    """
    env, rng = mrope_env.parallel_env(), np.random.default_rng([seed, 1])
    policy, safety, config = AggregativeTracker(env), SafetyFilter(mode=mode), env.config
    env.reset(seed=seed)
    mission, readings = env.mission(), env.readings()
    duration = mission.length / mission.target_speed
    times = np.resize(rng.uniform(8.0, duration - 4.0, 1 if together else COUNT), COUNT)
    meetings = mission.knots[np.round(times / duration * (len(mission.knots) - 1)).astype(int)]
    angles = rng.uniform(0.0, 2.0 * np.pi, COUNT)
    velocities = speed * np.column_stack([np.cos(angles), np.sin(angles)])
    p, v = readings.reference_positions[0], readings.reference_velocities[0]
    safety.reset(p, v, mission.trees)
    rooms, flags = np.full(3, np.inf), 0
    while env.agents:
        places = meetings + (env.simulation.steps[0] * config.dt - times)[:, None] * velocities
        movers = np.column_stack([places, velocities, np.full(COUNT, RADIUS)]) if told else None
        wishes = config.max_acceleration * np.array([*policy().values()])
        result = safety.step(p, v, wishes, readings.target_paths[0, 0], movers=movers)
        u, flags = result.accelerations, flags | np.bitwise_or.reduce(result.status)
        trace = parabola(p, v, u, config.dt, points=5)
        walks = parabola(places, velocities, 0 * places, config.dt, points=5)
        relative = (trace[:, None] - walks).reshape(-1, 5, 2)
        apart, to_bark = least_distances(trace, mission.trees)
        to_walkers = room_to_obstacles(relative, 0.0, [[0.0, 0.0, RADIUS]])
        rooms = np.minimum(rooms, np.array([to_walkers, apart - 0.1, to_bark]) - 0.1)
        infos = env.step(dict(zip(env.agents, u / config.max_acceleration, strict=True)))[4]
    return Encounter(*rooms, infos["drone_0"]["is_success"], int(flags))


def main() -> None:
    """Fly 100 missions in each case. In the last, the filter is not told of the walkers."""
    rows = []
    cases = [
        (mode, speed, together, True)
        for mode in ("certified", "avoid")
        for speed in (0.5, 1.0)
        for together in (False, True)
    ]
    for mode, speed, together, told in [*cases, ("certified", 0.5, False, False)]:
        runs = [fly(seed, speed, mode, together, told) for seed in range(100)]
        touched = [run for run in runs if run.walkers < 0.0]
        rows.append(
            (
                f"`{mode}`" + ("" if told else ", not told"),
                speed,
                "together" if together else "at random",
                len(runs) - len(touched),
                sum(bool(run.flags & FilterStatus.CORNERED) for run in touched),
                sum(min(run.drones, run.trees) < 0.0 for run in runs),
                sum(run.success for run in runs),
            )
        )
    titles = ("mode", "m/s", "arriving", "no contact", "contacts with `cornered`")
    print_table((*titles, "tree or teammate hit", "target kept"), rows)
