"""Flying one mission, and reporting on it."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from mrope_env.agents.optimiser import formation_radius
from mrope_env.agents.policy import Policy, swarm_of
from mrope_env.envs.parallel import Infos, SwarmEnv
from mrope_env.experiments.causes import causes_of
from mrope_env.files.flight_log import FlightLogWriter, Record
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import check_choice
from mrope_env.filters.modes import AUTO, MODES, NO_FILTER
from mrope_env.filters.status import describe
from mrope_env.filters.wrapper import SafetyFilterWrapper
from mrope_env.hardware.env import HardwareEnv
from mrope_env.simulation.viewer import present_ellipse


def with_filter(
    env: ParallelEnv, mode: str, solver: str = "fast", compression: str = "shared"
) -> ParallelEnv:
    """Wrap an environment in the filter, unless the mode is ``"none"``."""
    check_choice("filter mode", mode, (AUTO, *MODES, NO_FILTER))
    return env if mode == NO_FILTER else SafetyFilterWrapper(env, mode, solver, compression)


def mode_of(env: ParallelEnv) -> str:
    """Return the name of the filter that an environment flies behind."""
    safety = swarm_of(env).safety
    return NO_FILTER if safety is None else safety.mode


@dataclass
class Report:
    """The figures of one mission, which ``mrope run`` and ``mrope replay`` print.

    Collisions and clearances are judged from the bodies' positions, between steps too. In a task
    with goals, ``mrope run`` also prints ``arrived``, the number of drones that end at their goals.

    Attributes:
        success: Whether the mission met its task's condition for success, with no collision.
        collisions: How many drones touched something. The first touch ends the mission.
        steps: The number of steps flown.
        mean_tracking_error: The mean distance from the team's centroid to the target (m). If the
            drones have goals of their own, the tracking error is their mean distance to those.
        max_tracking_error: The largest tracking error (m).
        min_drone_distance: The least distance between two drones' centres (m).
        min_tree_clearance: The least distance from a drone's rim to an obstacle (m).
        max_target_distances: Each drone's greatest distance from the target or its goal (m).
        final_target_distances: Each drone's distance from the target or its goal at the end (m).
        episode_return: The sum of the rewards, averaged over the drones.
        mean_intervention: The mean size of the filter's change to an action.
        filter_statuses: How many drone-steps had each status.
        max_deviation: The greatest distance of a body from its reference, as measured at the end of
            each step (m).
        tracking_margin: The deviation up to which the guarantee holds (m).
        min_walker_clearance: The least distance from a drone's rim to a walker (m).
        formation_radius: How far from the target the tracker's outermost drones should be (m).
            It means nothing in a task with goals.
    """

    success: bool = False
    collisions: int = 0
    steps: int = 0
    mean_tracking_error: float = 0.0
    max_tracking_error: float = 0.0
    min_drone_distance: float = math.inf
    min_tree_clearance: float = math.inf
    max_target_distances: list[float] = field(default_factory=list)
    final_target_distances: list[float] = field(default_factory=list)
    episode_return: float = 0.0
    mean_intervention: float = 0.0
    filter_statuses: dict[str, int] = field(default_factory=dict)
    max_deviation: float = 0.0
    tracking_margin: float = math.nan
    min_walker_clearance: float = math.inf
    formation_radius: float = math.nan

    def add(self, step: Record) -> None:
        """Count one step's record."""
        self.steps += 1
        error, distances = step["tracking_error"], list(step["target_distances"])
        self.collisions += int(sum(step["costs"]))
        self.mean_tracking_error += (error - self.mean_tracking_error) / self.steps
        self.max_tracking_error = max(self.max_tracking_error, error)
        self.min_drone_distance = min(self.min_drone_distance, _number(step["drone_distance"]))
        self.min_tree_clearance = min(self.min_tree_clearance, _number(step["tree_clearance"]))
        to_walkers = _number(step.get("walker_clearance"))
        self.min_walker_clearance = min(self.min_walker_clearance, to_walkers)
        self.max_deviation = max(self.max_deviation, *step["deviations"])
        farthest = self.max_target_distances or distances
        self.max_target_distances = list(map(max, farthest, distances))
        self.final_target_distances = distances
        self.episode_return += sum(step["rewards"]) / len(distances)
        change = sum(step["intervention"]) / len(distances)
        self.mean_intervention += (change - self.mean_intervention) / self.steps
        self.filter_statuses = dict(Counter(self.filter_statuses) + Counter(step["filter_status"]))


def _number(value: float | None) -> float:
    return math.inf if value is None else value


def _measures(swarm: SwarmEnv, infos: Infos) -> Record:
    outcome = swarm.simulation.outcome
    flags = swarm.safety.status[0].tolist() if swarm.safety else []
    return {
        "deviations": swarm.simulation.deviations(0).tolist(),
        "tracking_error": float(outcome.tracking_errors[0]),
        "target_distances": outcome.target_distances[0].tolist(),
        "drone_distance": float(outcome.drone_distances.min()),
        "tree_clearance": float(outcome.tree_clearances.min()),
        "walker_clearance": float(outcome.walker_clearances.min()),
        "costs": outcome.costs[0].tolist(),
        "rewards": outcome.rewards[0].tolist(),
        "intervention": [info.get("intervention", 0.0) for info in infos.values()],
        "filter_status": list(map(describe, flags)),
    }


def _tracked(swarm: SwarmEnv) -> Floats:
    """Return the obstacles (K, 3) that a lab tracks, which are the last of the mission's trees."""
    status = swarm.status if isinstance(swarm, HardwareEnv) else None
    return np.zeros((0, 3)) if status is None else status.obstacles


def _header(swarm: SwarmEnv) -> Record:
    mission = swarm.mission()
    pieces = zip(mission.polygons, mission.obstacles.polygon_tags.tolist(), strict=True)
    site = swarm.config.map
    return {
        "config": swarm.config.model_dump(exclude={"forest", "map"}) | {"map": site and site.file},
        "trees": mission.trees,
        "n_tracked": len(_tracked(swarm)),
        "polygons": [
            {"corners": corners, "bottom": bottom, "top": top, "number": int(number)}
            for corners, (bottom, top, number) in pieces
        ],
        "path": mission.knots,
        "graph": mission.graph,
        "goals": mission.goals,
    }


def _attitudes(swarm: SwarmEnv) -> Record:
    """Return what a step's record gains when the policy commands the rotors."""
    drones = swarm.simulation.quadrotors
    names = ("attitudes", "body_rates", "thrusts") if swarm.config.commands_rotors else ()
    return {name: getattr(drones, name)[0] for name in names}


def _state(swarm: SwarmEnv, actions: dict[str, Any] | None) -> Record:
    worlds, safety = swarm.simulation, swarm.safety
    velocities, ellipse = worlds.bodies.reference_velocities[0], present_ellipse(worlds, safety, 0)
    wishes = None if actions is None else [actions[agent] for agent in swarm.possible_agents]
    return {
        "time": round(float(worlds.steps[0] * swarm.config.dt), 9),
        "positions": worlds.bodies.positions[0],
        "velocities": worlds.bodies.velocities[0],
        "reference_positions": worlds.bodies.reference_positions[0],
        "altitudes": worlds.bodies.altitudes[0],
        **_attitudes(swarm),
        "target": worlds.target_position(0),
        "walkers": worlds.movers[0],
        "tracked": _tracked(swarm),
        "ellipse": ellipse,
        "actions": None if wishes is None else np.array(wishes, dtype=np.float64),
        "applied_actions": worlds.form.flown(worlds.commands[0], velocities),
        **causes_of(swarm, ellipse),
    }


def fly_mission(
    env: ParallelEnv,
    policy: Policy,
    seed: int | None,
    log: FlightLogWriter | None = None,
    labels: Record | None = None,
    on_step: Callable[[int, int], None] | None = None,
    report: Report | None = None,
) -> Report:
    """Fly one episode.

    Args:
        env: The environment, with any filter.
        policy: What flies it.
        seed: For the reset.
        log: Receives the flight as it goes.
        labels: More keys for the log's header, such as the policy's name.
        on_step: Called after the reset and each step, with the steps taken and expected.
        report: The report to fill in, for a caller who wants it even if the flight is aborted.
    """
    swarm, report = swarm_of(env), report or Report()
    report.tracking_margin = swarm.config.tracking_margin
    report.formation_radius = formation_radius(swarm.config)
    if log is not None and swarm.safety is not None:
        swarm.safety.explains = True
    observations, infos = env.reset(seed=seed)
    policy.reset()
    actions, expected = None, int(swarm.simulation.last_steps[0])
    if log is not None:
        log.start({"seed": seed, **(labels or {}), **_header(swarm)})
    while True:
        measures = _measures(swarm, infos)
        if actions is not None:
            report.add(measures)
        if log is not None:
            log.add("step", _state(swarm, actions) | measures)
        if on_step is not None:
            on_step(report.steps, expected)
        if not env.agents:
            break
        actions = policy(observations, infos)
        observations, _, _, _, infos = env.step(actions)
    report.success = all(info["is_success"] for info in infos.values())
    if log is not None:
        log.add("summary", asdict(report))
    return report


def overall(reports: Sequence[Record]) -> Record:
    """Return the headline figures of several missions together."""
    steps = sum(report["steps"] for report in reports)
    total_error = sum(report["mean_tracking_error"] * report["steps"] for report in reports)
    return {
        "success": all(report["success"] for report in reports),
        "collisions": sum(report["collisions"] for report in reports),
        "steps": steps,
        "mean_tracking_error": total_error / steps if steps else math.nan,
        "max_tracking_error": max(report["max_tracking_error"] for report in reports),
        "min_drone_distance": min(report["min_drone_distance"] for report in reports),
        "min_tree_clearance": min(report["min_tree_clearance"] for report in reports),
        "max_deviation": max(report["max_deviation"] for report in reports),
        "tracking_margin": reports[0]["tracking_margin"],
    }


def with_truth(report: Record, env: SwarmEnv) -> Record:
    """If the flight was emulated, land, and take the safety figures from the true positions."""
    if not isinstance(env, HardwareEnv) or env.emulator is None:
        return report
    env.simulation.backend.close()
    truth = env.emulator.truth()
    collisions = max(report["collisions"], truth["collisions"])
    return (
        report
        | {key: truth[key] for key in ("min_drone_distance", "min_tree_clearance", "locked")}
        | {"collisions": collisions, "success": report["success"] and not collisions}
    )
