"""Rehearsals of the paper's arena on the simulated clock, each with one or two random faults.

MROPE_FAULT_SEEDS may give the first seed and the number of flights, as in "0,1000".
"""

import logging
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from benchmarks.common import print_table
from mrope_env import hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fault

FLIGHT = 38.0  # (s) from the take-off to the landing
SIZES = {  # the range of each kind's value, if it has one
    "pose_glitch": (-3.5, 3.5),
    "frozen_pose": None,
    "swapped_bodies": None,
    "slow_capture": (0.01, 0.2),
    "pose_dropout": None,
    "nan_pose": None,
    "flipped_body": None,
    "link_loss": None,
    "latency": (0.01, 0.3),
    "uplink_latency": (0.01, 0.2),
    "packet_loss": (0.05, 0.5),
    "missed_commands": None,
    "battery_sag": (0.6, 1.2),
    "heading_drift": (-15.0, 15.0),
    "deck_fault": None,
    "gust": (-1.0, 1.0),
    "tumble": None,
    "restart": None,
}
_OF_ONE_DRONE = ("swapped_bodies", "heading_drift", "deck_fault", "tumble", "restart")
_LAB = {"randomize": {"latency": (0.01, 0.04), "mass_error": (-0.1, 0.1)}}


class Flight(NamedTuple):
    """How one ended, by the emulator's true positions."""

    seed: int
    faults: list[Fault]
    abort: str | None
    truth: dict

    @property
    def outcome(self) -> str:
        """The worst that happened."""
        if self.truth["collisions"]:
            return "collided"
        return "fell" if self.truth["fallen"] else "landed" if self.abort else "went on"

    def cause_of_fall(self, drone: str) -> str:
        """Name the fault that no host could have kept this drone up through."""
        own = [fault for fault in self.faults if fault.drone in (None, drone)]
        for kind, cause in (("tumble", "it turned over"), ("restart", "it lost power")):
            if any(fault.kind == kind for fault in own):
                return cause
        deaf = [f.duration or np.inf for f in own if f.kind in ("link_loss", "missed_commands")]
        return "no setpoint reached it for 2 s" if sum(deaf) >= 1.95 else "unexplained"


def draw_faults(seed: int) -> list[Fault]:
    """Return one or two faults. Half of the pairs come within 2 s of each other."""
    rng, faults, start = np.random.default_rng([seed, 1]), [], 0.0
    for second in range(rng.integers(1, 3)):
        kind, close = str(rng.choice(list(SIZES))), second and rng.random() < 0.5
        start = start + rng.uniform(0.0, 2.0) if close else rng.uniform(0.0, FLIGHT)
        everyone = kind not in _OF_ONE_DRONE and rng.random() < 0.25
        ends = SIZES[kind]
        fault = Fault(
            kind=kind,
            drone=None if everyone else f"cf{rng.integers(1, 5)}",
            value=ends and rng.uniform(*ends),
            after=start,
            duration=None if rng.random() < 0.3 else np.exp(rng.uniform(np.log(0.05), np.log(3.0))),
        )
        faults.append(fault)
    return faults


def fly(seed: int) -> Flight:
    """Fly the tracker through the whole mission."""
    faults, options = draw_faults(seed), {"emulate": True, "clock": "simulated"}
    swarm = hardware.parallel_env(hardware.PAPER_ARENA, faults=faults, **options, **_LAB)
    with closing(SafetyFilterWrapper(swarm)) as env:
        with suppress(hardware.FlightAbortedError):
            fly_mission(env, AggregativeTracker(env), seed)
        swarm.simulation.backend.close()
        swarm.clock.sleep(3.0)  # for any drone that is still falling
        ends = (e.message for e in swarm.events if e.reaction in ("land", "emergency_stop"))
        return Flight(seed, faults, next(ends, None), swarm.emulator.truth())


def main() -> None:
    """Fly on two cores, and name every flight that went badly."""
    first, count = map(int, os.environ.get("MROPE_FAULT_SEEDS", "0,1000").split(","))
    with ProcessPoolExecutor(2, initializer=logging.disable, initargs=(logging.WARNING,)) as pool:
        flights = list(pool.map(fly, range(first, first + count), chunksize=5))
    outcomes = ("went on", "landed", "fell", "collided")
    counts = Counter(flight.outcome for flight in flights)
    outside = sum(bool(flight.truth["left_arena"]) for flight in flights)
    print_table((*outcomes, "left the arena"), [(*(counts[o] for o in outcomes), outside)])
    falls = [(f, sorted({f.cause_of_fall(d) for d in f.truth["fallen"]})) for f in flights]
    causes = Counter(", ".join(found) for _, found in falls if found)
    print_table(("why a drone fell", "flights"), causes.most_common())
    for flight, found in falls:
        truth = flight.truth
        if truth["collisions"] or truth["left_arena"] or "unexplained" in found:
            faults = [fault.model_dump(exclude_none=True) for fault in flight.faults]
            room = f"{truth['min_drone_distance']:.2f} m apart, {truth['min_tree_clearance']:.2f} m"
            print(
                f"Seed {flight.seed} {flight.outcome} ({room} from bark): {faults} {flight.abort}"
            )
