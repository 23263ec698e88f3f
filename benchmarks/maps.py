"""Lone drones and teams on grid maps with cells of 1 m: ``python -m benchmarks.maps FOLDER``.

FOLDER holds NAME.map, and any NAME.scen, for the maps below. They are from Sturtevant's MovingAI
benchmarks, and Kei18/lacam3 keeps a copy under scripts/.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, lil_array

import mrope_env
from benchmarks import trips
from benchmarks.common import print_table
from benchmarks.referee import Floats, room_between, room_to_obstacles
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilterWrapper

ROOMS, RANDOM, MAZE = "room-32-32-4", "random-32-32-10", "maze-32-32-2"
TEAM, SECONDS = 32, 180.0


class Grid(NamedTuple):
    """A map's solid cells (X, Y), and its problems (K, 2, 2): the cells of a start and a goal."""

    solid: np.ndarray
    problems: np.ndarray


def read_grid(folder: Path, name: str) -> Grid:
    """Read a map and its problems. If it comes with none, draw 100."""
    rows, problems = (folder / f"{name}.map").read_text().splitlines()[4:], folder / f"{name}.scen"
    solid = np.array([[cell != "." for cell in row] for row in rows]).T
    if not problems.exists():
        return Grid(solid, np.random.default_rng(0).choice(np.argwhere(~solid), (100, 2)))
    cells = np.loadtxt(problems, dtype=int, skiprows=1, usecols=(4, 5, 6, 7))
    return Grid(solid, cells.reshape(-1, 2, 2))


def boxes(solid: np.ndarray) -> list[Floats]:
    """Return a rectangle for each run of solid cells along y."""
    found = []
    for x, column in enumerate(solid):
        ends = np.flatnonzero(np.diff(column, prepend=False, append=False))
        found += [trips.rectangle(x, x + 1.0, low, high) for low, high in ends.reshape(-1, 2)]
    return found


def along_shortest_paths(
    solid: np.ndarray, goals: np.ndarray
) -> Callable[[Floats, Floats], Floats]:
    """Return a policy that heads for the next cell on a shortest path from each drone's own cell.

    A path may go diagonally, but not past the corner of a solid cell.
    """
    links, number = lil_array((solid.size,) * 2), np.arange(solid.size).reshape(solid.shape)
    walled = np.pad(solid, 1, constant_values=True)
    for x, y in np.argwhere(~solid):
        for dx, dy in ((1, 0), (0, 1), (1, 1), (1, -1)):
            if not walled[np.ix_([x + 1, x + 1 + dx], [y + 1, y + 1 + dy])].any():
                links[number[x, y], number[x + dx, y + dy]] = np.hypot(dx, dy)
    ends, drones = number[tuple(goals.T)], np.arange(len(goals))
    following = csgraph.dijkstra(links.tocsr(), False, ends, return_predecessors=True)[1]
    following[drones, ends] = ends

    def policy(offsets: Floats, velocities: Floats) -> Floats:
        positions = goals + 0.5 - offsets
        cells = following[drones, number[tuple(positions.astype(int).T)]]
        aims = np.column_stack(np.unravel_index(cells, solid.shape)) + 0.5
        return trips.go_to_goal(aims - positions, velocities)

    return policy


def trip(
    grid: Grid, first: int, count: int, routed: bool = False, **settings: object
) -> trips.Trip:
    """Return some of a map's problems as one trip: straight at the goals, or along their paths."""
    problems = grid.problems[first : first + count]
    arena = (0, grid.solid.shape[0], 0, grid.solid.shape[1])
    starts, goals = problems.swapaxes(0, 1) + 0.5
    found = trips.Trip(starts, goals, SECONDS, (), boxes(grid.solid), {"arena": arena} | settings)
    return (
        replace(found, policy=along_shortest_paths(grid.solid, problems[:, 1])) if routed else found
    )


def _row(name: str, what: str, cases: list[trips.Trip]) -> tuple[str, ...]:
    runs, size = [trips.fly(case) for case in cases], len(cases[0].starts)
    arrived = f"{round(size * sum(run.arrived for run in runs))} of {size * len(runs)}"
    return name, what, arrived, f"{min(run.room for run in runs):.3f} m"


def _fly_on_map(path: Path, grid: Grid, first: int) -> tuple[int, float]:
    """Fly a team as ``mrope run --map`` does. Return how many arrive, and the least room (m).

    Both are judged by this file's own reading of the map, turned over so that y points up.
    """
    cells = grid.problems[first : first + TEAM].swapaxes(0, 1) + 0.5
    starts, goals = cells * (1, -1) + (0, grid.solid.shape[1])
    team = {"n_drones": TEAM, "start_positions": starts, "goals": goals}
    env = SafetyFilterWrapper(mrope_env.parallel_env(preset="navigate", map=path, **team))
    policy, traces = AggregativeTracker(env), []
    env.reset(seed=0)
    while env.agents:
        env.step(policy())
        traces.append(env.unwrapped.snapshot().trace)
    trace, radius = np.concatenate(traces, axis=1), env.config.drone_radius
    walls = boxes(grid.solid[:, ::-1]), (0, grid.solid.shape[0], 0, grid.solid.shape[1])
    room = min(room_between(trace, radius), room_to_obstacles(trace, radius, (), *walls))
    return int((np.linalg.norm(trace[:, -1] - goals, axis=1) < trips.ARRIVED).sum()), room


def _built_in_row(folder: Path, name: str, grid: Grid) -> tuple[str, ...]:
    firsts = range(0, len(grid.problems) - TEAM + 1, TEAM)
    counts, rooms = zip(
        *(_fly_on_map(folder / f"{name}.map", grid, k) for k in firsts), strict=True
    )
    return name, "teams, `--map`", f"{sum(counts)} of {TEAM * len(counts)}", f"{min(rooms):.3f} m"


def main(folder: Path) -> None:
    """Fly each map's first 100 problems alone, its first 128 in teams, and all with ``map``."""
    rows = []
    for name in (ROOMS, RANDOM, MAZE):
        grid = read_grid(folder, name)
        rows.append(_row(name, "alone, straight", [trip(grid, k, 1) for k in range(100)]))
        for give_way in (False, True) if name != ROOMS else ():
            settings = {"tracking_margin": 0.26, "give_way": give_way}
            teams = [trip(grid, k * TEAM, TEAM, True, **settings) for k in range(4)]
            rows.append(_row(name, f"teams, routed, `give_way={give_way}`", teams))
        rows += [_built_in_row(folder, name, grid)] if name != ROOMS else []
    print_table(("map", "flight", "arrive", "least room"), rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
