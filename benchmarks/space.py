"""The 3D environments: hostile teams on each physics, and the tracker on each task."""

import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

import mrope_env
from benchmarks.baselines import hits_of
from benchmarks.common import print_table
from benchmarks.margins import ENVELOPE, true_deviation
from benchmarks.referee import Floats, parabola, room_between, room_to_obstacles
from mrope_env.agents import AggregativeTracker
from mrope_env.agents.loading import STRESS_POLICIES, load_policy
from mrope_env.config.presets import TASKS
from mrope_env.experiments.flight import fly_mission, with_filter
from mrope_env.experiments.statistics import success_rate, summarize

PHYSICS = {  # the settings, and the drone-steps to fly behind the filter
    "point mass": ({}, 1_000_000),
    "`crazyflie`": (ENVELOPE, 1_000_000),
    "PyBullet with downwash": ({"physics": "pybullet", "simulate_downwash": True}, 50_000),
}
_STUMPS = {"dimensions": 3, "ceiling": 5.0, "tree_height": 1.5, "max_cycles": 300}
SCENES = (  # each with the modes in which it is flown
    ({"preset": "room"}, ("avoid", "guard")),
    ({"preset": "navigate", **_STUMPS}, ("avoid", "guard")),
    (_STUMPS, ("certified",)),
)
MISSIONS = {
    **{f"`{task}`": {"preset": task} for task in TASKS},
    "`crowd`, under a ceiling of 2 m": {"preset": "crowd", "ceiling": 2.0},
    "`room`, on `crazyflie`": {"preset": "room", "physics": "crazyflie"},
}


def _stack(p: Floats, time: float) -> Floats:
    """Form a column at drone 0, and then press down on it from above."""
    aims = np.tile(p[0], (len(p), 1))
    aims[:, 2] = 0.4 + 1.3 * np.arange(len(p)) if time % 20.0 < 12.0 else 0.0
    return aims


def _bounce(p: Floats, time: float) -> Floats:
    """Dive at the floor and shoot at the ceiling, while crossing the middle."""
    ups = np.sin(time * np.linspace(0.7, 3.0, len(p))) > 0.0
    return np.column_stack([-p[:, :2], 20.0 * ups - 10.0])


VERTICAL = {"stack": _stack, "bounce": _bounce}
POLICIES = (*STRESS_POLICIES, *VERTICAL)


def pilot(name: str, env: Any) -> Callable[[], dict[str, Floats]]:
    """Return one of ``POLICIES``."""
    if name not in VERTICAL:
        return load_policy(name, env)

    def actions() -> dict[str, Floats]:
        now = env.unwrapped.snapshot()
        wanted = (3.0 * (VERTICAL[name](now.positions, now.time) - now.positions)).clip(-2.0, 2.0)
        return dict(zip(env.agents, (3.0 * (wanted - now.velocities)).clip(-1, 1), strict=True))

    return actions


class Flown(NamedTuple):
    """One episode, as the referee saw it."""

    drone_steps: int
    between: float  # (m) the least room between two rims
    to_obstacles: float  # (m) and to an obstacle, a wall, the floor or the ceiling, up to 0.3
    deviation: float  # the largest, as a share of the margin
    brakes: int  # steps in which the team braked for the margin


def fly(settings: dict, mode: str, name: str, seed: int) -> Flown:
    """Fly one episode, and judge it from the true positions between the steps too."""
    env = with_filter(mrope_env.parallel_env(**settings), mode)
    policy, config, traces, worst, brakes = pilot(name, env), env.unwrapped.config, [], 0.0, 0
    env.reset(seed=seed)
    before = env.unwrapped.snapshot()
    while env.agents:
        infos = env.step(policy())[4]
        brakes += "tracking_margin" in infos["drone_0"].get("filter_status", "")
        after = env.unwrapped.snapshot()
        inputs = (after.velocities - before.velocities) / config.dt
        exact = parabola(before.positions, before.velocities, inputs, config.dt, points=6)
        traces.append(exact if config.physics == "point_mass" else after.trace)
        worst, before = max(worst, true_deviation(env.unwrapped)), after
    env.close()
    trace, radius = np.concatenate(traces, axis=1), config.drone_radius
    polygons = [
        {"corners": corners, "bottom": bottom, "top": top}
        for corners, (bottom, top) in zip(before.polygons, before.polygon_heights, strict=True)
    ]
    box = (*(config.arena or (-np.inf, np.inf) * 2), 0.0, config.ceiling)
    room = room_to_obstacles(trace, radius, before.trees, polygons, box, enough=0.3)
    share = worst / config.tracking_margin
    return Flown(len(traces) * len(trace), room_between(trace, radius), room, share, brakes)


def _campaign(label: str, filtered: bool) -> tuple[Any, ...]:
    """Fly whole rounds of every scene, policy and mode, until there are enough drone-steps."""
    (physics, goal), flown = PHYSICS[label], []
    kinds = [(scene, mode) for scene, modes in SCENES for mode in (modes if filtered else ["none"])]
    while not flown or (filtered and sum(f.drone_steps for f in flown) < goal):
        for (scene, mode), name in itertools.product(kinds, POLICIES):
            flown.append(fly(scene | physics, mode, name, seed=len(flown)))
    steps, between, room, deviation, brakes = np.transpose(flown)
    crashes = f"{(np.minimum(between, room) < 1e-9).sum()} of {len(flown)}"
    figures = f"{between.min():.3f} m", f"{room.min():.3f} m", f"{deviation.max():.0%}"
    figures = (*figures, int(brakes.sum())) if filtered else [""] * 4
    return label, "yes" if filtered else "no", f"{steps.sum():,.0f}", crashes, *figures


def _missions(label: str) -> tuple[Any, ...]:
    """Fly the tracker on 200 seeds."""
    env = with_filter(mrope_env.parallel_env(dimensions=3, **MISSIONS[label]), "auto")
    reports = [asdict(fly_mission(env, AggregativeTracker(env), seed)) for seed in range(200)]
    hits = hits_of(reports)
    return label, success_rate(summarize(reports)), hits["other"], hits["walker"]


def main() -> None:
    """Fly both campaigns, on two cores."""
    cases = list(itertools.product(reversed(PHYSICS), (True, False)))
    with ProcessPoolExecutor(2) as pool:
        hostile = pool.map(_campaign, *zip(*cases, strict=True))
        titles = ("scenario", "success", "tree or teammate hit", "walker hit")
        print_table(titles, list(pool.map(_missions, MISSIONS)))
    titles = ("physics", "filter", "drone-steps", "episodes with a collision")
    least = ("least room between rims", "to obstacles")
    print_table((*titles, *least, "deviation, of the margin", "steps braked"), list(hostile))
