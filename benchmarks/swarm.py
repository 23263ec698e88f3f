"""One process for each drone: traffic, latency, and missions under loss and delay."""

from contextlib import closing

import numpy as np

import mrope_env
from benchmarks.common import print_table
from benchmarks.referee import least_distances
from mrope_env.agents import AggregativeTracker
from mrope_env.agents.loading import STRESS_POLICIES, load_policy
from mrope_env.experiments.flight import Report, fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.swarm.mailbox import LinkFaults
from mrope_env.swarm.world import NodeSwarm, OnBoardTracker


def _fly(env: SafetyFilterWrapper, policy: object, seed: int) -> tuple[Report, np.ndarray]:
    """Return the report, and the whole flight's true positions (N, K, 2)."""
    traces = []
    report = fly_mission(env, policy, seed, on_step=lambda *_: traces.append(env.snapshot().trace))
    return report, np.concatenate(traces, axis=1)


def _traffic() -> None:
    rows = []
    for count in (4, 8, 16):
        with closing(NodeSwarm(mrope_env.parallel_env(n_drones=count, target_speed=0.5))) as env:
            fly_mission(env, OnBoardTracker(), seed=0)
            found, degree = env.traffic(), np.count_nonzero(env.graph()) / count - 1
        sizes = (
            f"{found[f'{k}_per_drone_step']:,.0f}" for k in ("messages", "bytes", "sensing_bytes")
        )
        rows.append(
            (
                count,
                f"{degree:.1f}",
                *sizes,
                *(f"{ms:.0f} ms" for ms in found["latency_ms"].values()),
            )
        )
    titles = ("drones", "mean links", "messages sent", "bytes sent", "bytes sensed")
    print_table((*titles, "median latency", "p99"), rows)


def _safety(env: NodeSwarm) -> None:
    rows = []
    for links in ("all", "neighbours"):
        env.faults, closest = LinkFaults(loss=0.2, delay=2, links=links), []
        for seed in range(20):
            name = ("tracker", *STRESS_POLICIES)[seed % 4]
            env.on_board = name == "tracker"
            _, trace = _fly(env, OnBoardTracker() if env.on_board else load_policy(name, env), seed)
            closest.append(least_distances(trace, env.snapshot().trees))
        apart, room = np.transpose(closest) - [[0.0], [0.1]]
        rows.append(
            (
                links,
                ((apart < 0.2) | (room < 0)).sum(),
                f"{apart.min():.3f} m",
                f"{room.min():.3f} m",
            )
        )
    print_table(
        ("20% loss and delay on", "collisions in 20", "least distance", "least room to bark"), rows
    )


def _tracking(env: NodeSwarm) -> None:
    rows, env.on_board = [], True
    for links, delay in (("all", 0), ("all", 2), ("neighbours", 0), ("neighbours", 2)):
        cells = []
        for loss in (0.0, 0.1, 0.2, 0.3):
            env.faults = LinkFaults(loss=loss, delay=delay, links=links)
            reports = [fly_mission(env, OnBoardTracker(), seed) for seed in range(2)]
            cells.append(f"{np.mean([report.mean_tracking_error for report in reports]):.3f} m")
        rows.append((links, delay, *cells))
    print_table(("faults on", "delay up to", "no loss", "10%", "20%", "30%"), rows)


def main() -> None:
    """Everything runs on this one machine, so the nodes share its cores."""
    _traffic()
    with closing(NodeSwarm(mrope_env.parallel_env())) as env:
        single = SafetyFilterWrapper(mrope_env.parallel_env(), compression="consensus")
        difference = (
            _fly(env, OnBoardTracker(), 0)[1] - _fly(single, AggregativeTracker(single), 0)[1]
        )
        print(f"Largest difference from the single process: {np.abs(difference).max():.1e} m.\n")
        _safety(env)
        _tracking(env)
