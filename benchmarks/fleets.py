"""Each fleet's margin, over all that the lab's checks accept, and the team that fits a room."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import mrope_env
from benchmarks.common import print_table
from benchmarks.margins import hostile, worst_case
from mrope_env import Config, InputError, hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.experiments.flight import fly_mission, with_filter
from mrope_env.hardware.margin import LATENCY_ERROR, LEAST_MARGIN, MASS_SLACK, Loop
from mrope_env.physics.crazyflie.backend import Crazyflie
from mrope_env.physics.crazyflie.link import POSE_AGE

FLEETS = {  # the airframe, the firmware's parameters, and the hostile drone-steps to fly
    "2.1+": ("2.1+", {"ctrlMel.mass": 0.0318}, 1_000_000),
    "Brushless": ("brushless", {"ctrlMel.mass": 0.0434}, 200_000),
    "2.1+ of 27 g": ("2.1+", {"ctrlMel.mass": 0.027}, 100_000),
    "2.1+ of 42 g": ("2.1+", {"ctrlMel.mass": 0.042}, 100_000),
    "2.1+, `extPosStdDev` of 0.001": (
        "2.1+",
        {"ctrlMel.mass": 0.0318, "locSrv.extPosStdDev": 1e-3},
        100_000,
    ),
}
LIMITS = (1.5, 1.0), (1.0, 0.75), (0.75, 0.5), (0.5, 0.3)  # (m/s^2) and (m/s)
ROOMS = (2.5, 2.5), (3, 3), (4, 3), (4, 4), (6, 4), (6, 6)  # (m) from wall to wall
_MOST_DRONES = 16


def _fleet(label: str) -> tuple[tuple, tuple]:
    """Return a row on the margin at the edge of what is accepted, and one on longer latencies."""
    airframe, parameters, goal = FLEETS[label]
    drone = {"name": "cf1", "uri": "udp://127.0.0.1:1", "initial_position": (0, 0, 0)}
    fleet = hardware.Fleet(drones=[drone | {"parameters": parameters}])
    config = hardware.parallel_env(fleet=fleet, emulate=True, airframe=airframe).config
    loop = Loop.of(config, fleet, parameters)
    margins, margin = loop.margins(), config.tracking_margin
    accepted = max(late for late in margins if margins[late] <= margin) + LATENCY_ERROR
    error = loop.mass_error + MASS_SLACK
    ranges = {"latency": (0.0, accepted - POSE_AGE), "mass_error": (-error, error)}
    settings = {"physics": "crazyflie", "airframe": airframe, "tracking_margin": margin}
    settings["randomize"], make = ranges, partial(Crazyflie, build=loop.build)
    with warnings.catch_warnings(action="ignore"):  # that these ranges would ask for more
        steps, crashes, brakes, seen = hostile(settings, goal, make)
        worst = worst_case(Config(**settings), make)
    figures = f"{margin:.2f} m", f"{1e3 * accepted:.0f} ms", f"{worst:.3f} m", f"{seen:.3f} m"
    longer = (f"{margins[t]:.2f} m" if t in margins else "" for t in (0.05, 0.06, 0.07, 0.08))
    return (label, *figures, f"{steps:,}", crashes, brakes), (label, *longer)


def _limited(limits: tuple[float, float]) -> dict:
    settings = {"physics": "crazyflie", "least_margin": LEAST_MARGIN}
    return settings | {"max_acceleration": limits[0], "max_speed": limits[1]}


def _fits(room: tuple[float, float], limits: tuple[float, float], count: int) -> bool:
    """Say whether the tracker follows a target along the room's middle third, on five seeds."""
    settings = _limited(limits) | {"n_drones": count}
    settings |= {"arena": (room[0] - 1.0, room[1] - 1.0), "n_trees": 0, "target_speed": 0.2}
    path = [(-settings["arena"][0] / 6, 0.0), (settings["arena"][0] / 6, 0.0)]
    try:
        env = mrope_env.parallel_env(target_path=path, **settings)
        env = with_filter(env, "certified")
        return all(fly_mission(env, AggregativeTracker(env), seed).success for seed in range(5))
    except InputError:
        return False


def _room(room: tuple[float, float]) -> tuple:
    teams = []
    for limits in LIMITS:
        sizes = range(1, _MOST_DRONES + 1)
        too_many = next((n for n in sizes if not _fits(room, limits, n)), None)
        teams.append(f"{_MOST_DRONES} or more" if too_many is None else too_many - 1)
    return f"{room[0]} x {room[1]} m", *teams


def main() -> None:
    """Fly on two cores."""
    with ProcessPoolExecutor(2) as pool:
        fleets, rooms = pool.map(_fleet, FLEETS), pool.map(_room, ROOMS)
        edges, latencies = zip(*fleets, strict=True)
        titles = "fleet", "margin", "accepted", "worst case", "worst seen", "drone-steps"
        print_table((*titles, "collisions", "steps braked"), edges)
        print_table(("fleet", "50 ms", "60 ms", "70 ms", "80 ms"), latencies)
        configs = [Config(**_limited(limits)) for limits in LIMITS]
        titles = [f"{c.max_acceleration:g} m/s², {c.max_speed:g} m/s" for c in configs]
        gaps = [f"{c.tracking_margin:.2f} m, {c.drone_gap:.2f} m" for c in configs]
        print_table(("room", *titles), [("margin, and gap between drones", *gaps), *rooms])
