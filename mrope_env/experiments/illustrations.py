"""The paper's two illustrations: snapshots of a mission, and the consensus round by round."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mrope_env.agents.tracker import AggregativeTracker
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.experiments.flight import fly_mission, with_filter
from mrope_env.experiments.paper import MISSION
from mrope_env.experiments.trial import split_settings
from mrope_env.files.flight_log import FlightLog, FlightLogWriter, Record, read_flight_log
from mrope_env.filters.core.graph import from_dense
from mrope_env.filters.ellipse.consensus import Knowledge, empty_knowledge, run_round, start_step
from mrope_env.filters.ellipse.corridor import FIXED_PLANES, EllipseRules
from mrope_env.filters.ellipse.fit import ellipse_work
from mrope_env.rendering.consensus import draw_rounds
from mrope_env.rendering.replay import draw_snapshots


def _rounds(log: FlightLog, step: int, rules: EllipseRules, reach: float) -> list[Knowledge]:
    """Replay one step's consensus, and return what the drones had fitted in each round."""
    trees, graph = np.reshape(log.header["trees"], (-1, 3)), np.array(log.header["graph"])
    knowledge = empty_knowledge(len(graph), len(trees))
    work = ellipse_work(FIXED_PLANES + len(trees))
    for drone, position in enumerate(log.steps[step]["positions"]):
        in_range = np.linalg.norm(trees[:, :2] - position, axis=1) - trees[:, 2] <= reach
        start_step(knowledge, drone, trees[in_range])
    rounds, news = [], True
    while news:
        news = run_round(
            knowledge, from_dense(graph), np.array([[log.steps[step]["target"]]]), rules, work
        )
        rounds.append(Knowledge._make(array.copy() for array in knowledge))
    return rounds


def _disagreement(rounds: list[Knowledge]) -> float:
    """Return how far (m) the worst ellipse is from the agreed one, summed over the rounds."""
    return sum(float(np.abs(knowledge.fits - rounds[-1].fits).max()) for knowledge in rounds)


def paper_figures(base: Record, seed: int) -> dict[str, Figure]:
    """Fly the paper's mission, and return its figures by caption."""
    config, flight = split_settings(base, MISSION)
    env = with_filter(SwarmEnv(config), flight["mode"], compression=flight["compression"])
    with tempfile.TemporaryDirectory() as folder:
        with FlightLogWriter(Path(folder, "flight.jsonl")) as writer:
            fly_mission(env, AggregativeTracker(env), seed, writer)
        log = read_flight_log(writer.path)
    rules, reach = env.unwrapped.safety.compressor.rules, config.limits().sensing_range
    replays = [_rounds(log, step, rules, reach) for step in range(len(log.steps))]
    step = int(np.argmax([_disagreement(rounds) for rounds in replays]))
    return {
        f"The mission with seed {seed}": draw_snapshots(log),
        "Its ellipse consensus where the drones differ most": draw_rounds(log, step, replays[step]),
    }
