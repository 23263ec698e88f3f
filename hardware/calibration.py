"""Measuring how well a real drone follows its reference, and choosing the margin from that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrope_env.config import Config, make_config
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.wrapper import SafetyFilterWrapper
from mrope_env.hardware.env import HardwareEnv
from mrope_env.hardware.errors import FlightAbortedError
from mrope_env.hardware.fleet import Fleet, Target
from mrope_env.hardware.margin import LEAST_MARGIN, Loop

LEVELS = (0.25, 0.5, 0.75, 1.0)  # shares of the acceleration limit
_SWINGS = (0.3, 0.4)  # (s) quarter periods of the square waves that make a drone stray most
_REST = 1.0  # (s)
_REACHED = 0.8  # share of a level's inputs that must be flown as asked, for it to count
# A calibration keeps a lab's real obstacles and limits, and resets these settings to the defaults.
_OF_THE_TASK = ["task", "objective", "goals", "goal_radius", "target_route", "route_length"]
_OF_THE_TASK += ["stand", "stand_size", "tree_density", "tree_radii", "scenario_fn"]
_OF_THE_TASK += ["n_walkers", "walker_speed", "walker_radius", "walker_height"]


def pattern(config: Config, level: float) -> Floats:
    """Return actions (K, D) that swing along a diagonal, and end at rest where they began."""
    longest = int(config.max_speed / (level * config.max_acceleration * config.dt))
    steps = [max(min(round(swing / config.dt), longest), 1) for swing in _SWINGS]
    signs = np.concatenate([np.repeat([1, -1, -1, 1] * 2, count) for count in steps])
    return np.tile(level * np.pad(signs, (0, round(_REST / config.dt)))[:, None], config.dimensions)


def calibration_env(swarm: HardwareEnv, placed: bool) -> tuple[Config, Fleet | None]:
    """Return the config and the fleet in which a lab's first drone flies alone, over its place."""
    config, first = swarm.config, swarm.fleet.drones[0]
    place = first.initial_position[:2] if placed else (config.target_path or [(0.0, 0.0)])[0]
    steps = sum(len(pattern(config, level)) for level in LEVELS) + 1
    alone = {"n_drones": 1, "n_trees": 0, "start_positions": None, "target_path": [place]}
    alone |= {name: Config.model_fields[name].default for name in _OF_THE_TASK}
    fleet = swarm.fleet.model_copy(update={"drones": (first,), "target": Target()})
    return make_config(config, **alone, max_cycles=steps), fleet if placed else None


def _fly(env: Any, actions: Floats) -> Iterator[tuple[float, bool]]:
    """Yield each step's deviation (m), and whether its action was flown as asked."""
    for action in actions:
        info = env.step({"drone_0": action})[4]["drone_0"]
        deviation = float(env.unwrapped.simulation.deviations(0)[0])
        yield deviation, bool(np.abs(info.get("applied_action", action) - action).max() < 0.02)
        if not env.agents:
            return


def _modelled(config: Config, actions: Floats) -> float:
    """Return the model's greatest deviation (m), at the margin's worst latency and mass error."""
    worst = {"latency": 0.04, "mass_error": 0.1, "airframe": config.airframe, "dt": config.dt}
    same = "max_acceleration", "max_speed", "dimensions", "altitude"
    limits = {name: getattr(config, name) for name in same}
    scene = {"n_drones": 1, "n_trees": 0, "target_speed": 0.0, "max_cycles": len(actions)}
    twin = SwarmEnv(Config(physics="crazyflie", **worst, **limits, **scene))
    twin.reset(seed=0)
    return max(deviation for deviation, _ in _fly(twin, actions))


@dataclass
class Calibration:
    """What a calibration measured, and the settings that follow from it, in SI units.

    Attributes:
        levels: For each level that was flown, its acceleration, and the measured and the modelled
            deviation.
        latency: The greatest latency of the whole loop, motion capture included.
        stopped: Why the pattern ended early, if it did.
        max_acceleration: The greatest that was flown within the margin, or None if none was.
        tracking_margin: The model's margin at that limit and latency, scaled up if the drone
            strayed further than the model.
    """

    levels: list[dict[str, float]] = field(default_factory=list)
    latency: float = 0.0
    stopped: str | None = None
    max_acceleration: float | None = None
    tracking_margin: float | None = None

    def accept(self, config: Config, fleet: Fleet, level: dict[str, float]) -> None:
        """Take a level as the limit. A drone that beats the model still gets the model's margin."""
        self.max_acceleration = limit = round(level["acceleration"], 3)
        kept = "physics", "airframe", "max_speed", "dimensions", "altitude", "dt"
        same = {name: getattr(config, name) for name in kept}
        gentler = Config(max_acceleration=limit, target_speed=0.0, **same)
        loop = Loop.of(gentler, fleet, fleet.drones[0].parameters)
        bound = max(gentler.deviation_bound, loop.margin(max(self.latency, loop.usual_latency)))
        margin = bound * max(level["deviation"] / level["modelled"], 1.0)
        self.tracking_margin = max(math.ceil(100.0 * margin - 1e-9) / 100.0, LEAST_MARGIN)


def _fly_level(env: Any, actions: Floats, found: Calibration) -> float:
    """Return the greatest deviation (m). Stop at once if it passes the margin."""
    swarm, worst, flown = env.unwrapped, 0.0, []
    for deviation, as_asked in _fly(env, actions):
        worst, found.latency = max(worst, deviation), max(found.latency, *swarm.status.latencies)
        flown.append(as_asked)
        if worst > swarm.config.tracking_margin:
            found.stopped = f"The drone strayed past {swarm.config.tracking_margin:g} m."
            return worst
    if len(flown) < len(actions) or np.mean(flown) < _REACHED:
        found.stopped = "The filter cut the pattern short. Leave 1 m of room, and check the link."
    return worst


def calibrate(env: SafetyFilterWrapper, seed: int = 0) -> Calibration:
    """Fly the pattern at rising accelerations, until the deviation grows too large.

    Args:
        env: A filter in ``guard`` mode, round an environment that was built from the results of
            ``calibration_env``. The drone has landed when this returns.
        seed: The seed of a rehearsal's noise.
    """
    swarm: Any = env.unwrapped
    config, found = swarm.config, Calibration()
    patterns = [pattern(config, level) for level in LEVELS]
    modelled = [_modelled(config, actions) for actions in patterns]  # before take-off: it compiles
    passed = None
    try:
        env.reset(seed=seed)
        for k, actions in enumerate(patterns):
            level = {"acceleration": LEVELS[k] * config.max_acceleration, "modelled": modelled[k]}
            level["deviation"] = _fly_level(env, actions, found)
            found.levels.append(level)
            if found.stopped:
                break
            passed = level
            growth = modelled[min(k + 1, len(LEVELS) - 1)] - modelled[k]
            if level["deviation"] + growth > config.tracking_margin:
                found.stopped = f"The next level would stray past {config.tracking_margin:g} m."
                break
    except FlightAbortedError as error:
        found.stopped = str(error)
    finally:
        swarm.simulation.backend.close()
    if passed is not None:  # on the ground, since this takes a while
        found.accept(config, swarm.fleet, passed)
    return found
