"""Distributed ellipse consensus: the paper's algorithms 2 and 3.

A drone starts each step knowing only the trees that it senses. In each round it fits the ellipse
to the trees that it knows, and sends those that touch it to its neighbours in the communication
graph. It keeps what it receives. Once a round brings no drone a new tree, neighbours know each
other's active trees, so all hold the same ellipse: that of all their trees together. Each drone
then fits the ellipses along the horizon by itself, to every tree that it knows.

A polygon is sent as its point nearest the target. A drone uses the whole of a polygon only if it
senses that polygon itself.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.graph import Graph, no_links, put_graph
from mrope_env.filters.core.grid import (
    ObstacleGrid,
    add_polygons,
    empty_grid,
    sort_into_cells,
    trees_near,
    with_polygons,
)
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel, scratch
from mrope_env.filters.core.pipeline import Range, Stage, Stages, stage
from mrope_env.filters.core.polygons import Polygons, is_near
from mrope_env.filters.core.vectors import Vec, at, norm, put, sub
from mrope_env.filters.ellipse.corridor import (
    FIXED_PLANES,
    Corridor,
    EllipseRules,
    SharedCompression,
    tree_reach,
    write_planes,
)
from mrope_env.filters.ellipse.fit import EllipseWork, ellipse_work, fit_ellipse
from mrope_env.filters.status import FilterStatus

MOST_KNOWN = 512  # trees that one drone remembers
_TOUCHING = 1e-3  # (m) a half-plane this near the ellipse counts as active
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


@kernel
def round_cap(n_drones: int) -> int:
    """Return the most rounds that are run: news may have to cross the graph several times."""
    return 2 * n_drones + 2


class Knowledge(NamedTuple):
    """What each of N drones knows and says, within one step."""

    trees: Floats  # (N, C, 3) the sensed trees, then the received ones
    counts: Ints  # (N,)
    active: Floats  # (N, C, 3) the message: the trees that touch the drone's ellipse
    active_counts: Ints  # (N,)
    fitted_counts: Ints  # (N,) how many trees the drone knew when it last fitted
    fits: Floats  # (N, 5) that ellipse, not shrunk, and relative to the target
    flags: Ints  # (N,)


def empty_knowledge(n_drones: int, capacity: int) -> Knowledge:
    """Allocate for up to ``capacity`` trees that each drone knows."""
    return Knowledge(
        trees=scratch((n_drones, capacity, 3)),
        counts=scratch(n_drones, np.int64),
        active=scratch((n_drones, capacity, 3)),
        active_counts=scratch(n_drones, np.int64),
        fitted_counts=scratch(n_drones, np.int64),
        fits=scratch((n_drones, 5)),
        flags=scratch(n_drones, np.int64),
    )


@inner
def _copy_tree(source: Floats, m: int, destination: Floats, n: int) -> None:
    put(destination, n, at(source, m))
    destination[n, 2] = source[m, 2]


@inner
def _same_tree(first: Floats, m: int, second: Floats, n: int) -> bool:
    return at(first, m) == at(second, n) and first[m, 2] == second[n, 2]


@kernel
def learn(knowledge: Knowledge, drone: int, trees: Floats) -> bool:
    """Add those of ``trees`` (K, 3) that are new to a drone, and say whether any were."""
    known, before = knowledge.trees[drone], knowledge.counts[drone]
    for m in range(len(trees)):
        is_new = True
        for n in range(knowledge.counts[drone]):
            is_new &= not _same_tree(trees, m, known, n)
        if is_new and knowledge.counts[drone] == len(known):
            knowledge.flags[drone] |= _NOT_CONVERGED
        elif is_new:
            _copy_tree(trees, m, known, knowledge.counts[drone])
            knowledge.counts[drone] += 1
    return knowledge.counts[drone] > before


@kernel
def start_step(knowledge: Knowledge, drone: int, sensed: Floats) -> None:
    """Forget all but the trees (K, 3) that the drone senses now."""
    knowledge.counts[drone], knowledge.fitted_counts[drone], knowledge.flags[drone] = 0, -1, 0
    learn(knowledge, drone, sensed)


@kernel
def propose(
    knowledge: Knowledge, drone: int, target: Vec, rules: EllipseRules, work: EllipseWork
) -> None:
    """Fit the drone's ellipse, if it has learned anything, and write its message."""
    if knowledge.fitted_counts[drone] == knowledge.counts[drone]:
        return
    known, message, count = knowledge.trees[drone], knowledge.active[drone], 0
    for m in range(knowledge.counts[drone]):
        if norm(sub(at(known, m), target)) - known[m, 2] <= tree_reach(rules):
            _copy_tree(known, m, message, count)
            count += 1
    n_planes = write_planes(work.planes, target, message[:count], rules)
    if not fit_ellipse(work, n_planes, rules.beta_area, rules.beta_centre):
        knowledge.flags[drone] |= _NOT_CONVERGED
    for i in range(5):
        knowledge.fits[drone, i] = work.x[i]
    knowledge.fitted_counts[drone], knowledge.active_counts[drone] = knowledge.counts[drone], 0
    for m in range(count):
        if work.slack[n_planes - count + m] < _TOUCHING:
            _copy_tree(message, m, message, knowledge.active_counts[drone])
            knowledge.active_counts[drone] += 1


@kernel
def run_round(
    knowledge: Knowledge, graph: Graph, targets: Floats, rules: EllipseRules, work: EllipseWork
) -> bool:
    """Let every drone propose, and deliver the messages along the graph.

    ``targets`` (V, >= 1, 2) starts with each view's target. Returns whether anyone learned a tree.
    """
    for i in range(len(graph.others)):
        propose(knowledge, i, at(targets[i % len(targets)], 0), rules, work)
    news = False
    for i in range(len(graph.others)):
        for link in range(graph.others.shape[1]):
            if graph.weights[i, link] > 0.0:
                j = graph.others[i, link]
                news |= learn(knowledge, i, knowledge.active[j, : knowledge.active_counts[j]])
    return news


@inner
def _adopt(known: Floats, held: Floats, grid: ObstacleGrid, slot: int, fitted: Floats) -> None:
    """Put a drone's ``known`` trees (K, 3) in its slot of the grid, if they are not there yet.

    ``held`` (C, 3) records what the slot holds. After a change, the ``fitted`` targets (T + 1, 2)
    are set to NaN, so that the drone's ellipses are fitted again.
    """
    same = grid.cell_start[slot, -1] == len(known)
    for m in range(len(known)):
        same &= _same_tree(known, m, held, m)
        _copy_tree(known, m, held, m)
    if not same:
        sort_into_cells(grid, slot, known)
        for k in range(len(fitted)):
            put(fitted, k, (np.nan, np.nan))


@inner
def _sense_polygons(
    table: Polygons, world: int, eye: Vec, reach: float, discs: Floats, fitted: Floats
) -> None:
    """Hide, in a drone's copy ``discs`` (P, 3) of a world's table, the polygons out of its reach.

    After a change, the ``fitted`` targets (T + 1, 2) are set to NaN, as in ``_adopt``.
    """
    for k in range(len(discs)):
        radius = table.discs[world, k, 2] if is_near(table, world, k, eye, reach) else -np.inf
        for ahead in range(len(fitted) if radius != discs[k, 2] else 0):
            put(fitted, ahead, (np.nan, np.nan))
        discs[k, 2] = radius


class Views(NamedTuple):
    """What each of the N drones in W worlds fits its ellipses to."""

    trees: Floats  # (W N, C, 3) those that it knows, in the order in which it learned them
    grid: ObstacleGrid  # of W N slots: those trees, and the polygons that it senses
    fitted: Floats  # (W, N, T + 1, 2) the targets of its corridor
    flags: Ints  # (W, N, 1)
    sensing_range: float  # (m)


@kernel
def take_in(
    world: int, knowledge: Knowledge, positions: Floats, forest: ObstacleGrid, views: Views
) -> None:
    """Bring the views of a world's drones, at ``positions`` (N, 2), up to what they now know."""
    for i in range(len(knowledge.counts)):
        slot, fitted = world * len(knowledge.counts) + i, views.fitted[world, i]
        views.flags[world, i, 0] = knowledge.flags[i]
        known, discs = knowledge.trees[i, : knowledge.counts[i]], views.grid.polygons.discs[slot]
        _adopt(known, views.trees[slot], views.grid, slot, fitted)
        _sense_polygons(
            forest.polygons, world, at(positions, i), views.sensing_range, discs, fitted
        )


@stage
def _agree(
    worlds: Range,
    positions: Floats,
    paths: Floats,
    graphs: Graph,
    forest: ObstacleGrid,
    rules: EllipseRules,
    knowledge: Knowledge,
    work: EllipseWork,
    views: Views,
    rounds: Ints,
) -> None:
    """Run each world's consensus, and count the ``rounds`` (W,) that taught someone a tree."""
    n_drones, reach, near = positions.shape[1], views.sensing_range, forest.near
    for world in range(worlds[0], worlds[1]):
        for i in range(n_drones):
            eye, target = at(positions[world], i), at(paths[world, i % paths.shape[1]], 0)
            count = trees_near(forest, world, eye, reach, near)
            count = add_polygons(forest.polygons, world, eye, reach, target, near, count)
            start_step(knowledge, i, near[:count])
        graph, cap = Graph(graphs.others[world], graphs.weights[world]), round_cap(n_drones)
        rounds[world] = 0
        while rounds[world] < cap and run_round(knowledge, graph, paths[world], rules, work):
            rounds[world] += 1
        for i in range(n_drones if rounds[world] == cap else 0):
            knowledge.flags[i] |= _NOT_CONVERGED * (
                knowledge.fitted_counts[i] < knowledge.counts[i]
            )
        take_in(world, knowledge, positions[world], forest, views)


class ConsensusCompression:
    """Gives each drone its own ellipses, from the trees that it senses and is sent.

    Args:
        along_horizon: Fits the ellipses, for a view of each of N drones in W worlds.
        sensing_range: How far a drone senses the surface of an obstacle (m).

    Attributes:
        corridor: Each drone's ellipses.
        rounds: (W,) how many rounds the last consensus needed.
    """

    def __init__(self, along_horizon: SharedCompression, sensing_range: float) -> None:
        self.rules, fitted = along_horizon.rules, along_horizon.corridor
        self.corridor: Corridor = fitted._replace(flags=fitted.flags.copy())
        self._shape = fitted.flags.shape[:2]
        self._graphs = no_links(*self._shape)
        self.rounds = np.zeros(self._shape[0], dtype=np.int64)
        self._along_horizon, self._range = along_horizon, sensing_range
        self._asked: tuple[bytes, bytes] | None = None
        self._changed: set[int] = set()
        self._allocate(1, 0)

    def _allocate(self, n_discs: int, n_polygons: int) -> None:
        (n_worlds, n_drones), self._n_discs = self._shape, n_discs
        # A polygon's nearest point depends on the target, which each drone may see elsewhere.
        capacity, slots = min(n_discs + n_polygons * n_drones, MOST_KNOWN), n_worlds * n_drones
        self.knowledge = empty_knowledge(n_drones, capacity)
        self._work = ellipse_work(FIXED_PLANES + capacity)
        known = np.zeros((slots, capacity, 3)), empty_grid(slots, capacity)
        flags = np.zeros((*self._shape, 1), dtype=np.int64)
        self._views = Views(*known, self.corridor.targets, flags, self._range)
        self.corridor.targets[:] = np.nan

    def connect(self, world: int, graph: Graph) -> None:
        """Say who talks to whom in one world."""
        self._graphs = put_graph(self._graphs, world, graph)

    def forget(self, world: int) -> None:
        """Note that a world's obstacles have changed."""
        self._asked = None
        self._changed.add(world)

    def _copy_polygons(self, table: Polygons) -> None:
        """Give each drone a copy of its world's polygons, in which to hide those out of range."""
        grid, n_drones = self._views.grid, self._shape[1]
        if any(a.shape[1:] != b.shape[1:] for a, b in zip(grid.polygons, table, strict=True)):
            own = Polygons._make(np.repeat(array, n_drones, axis=0) for array in table)
            grid = with_polygons(grid, own)
            self._views = self._views._replace(grid=grid)
        while self._changed and table.discs.size:
            world = self._changed.pop()
            for mine, shared in zip(grid.polygons, table, strict=True):
                mine[world * n_drones : (world + 1) * n_drones] = shared[world]
            self.corridor.targets[world] = np.nan

    def _exchange(self, paths: Floats, forest: ObstacleGrid, positions: Floats) -> Stage:
        notes = self.knowledge, self._work, self._views, self.rounds
        return _agree(positions, paths, self._graphs, forest, self.rules, *notes)

    def stages(self, paths: Floats, forest: ObstacleGrid, positions: Floats) -> Stages:
        """Bring ``corridor`` up to date along ``paths`` (W, V, >= T + 1, 2)."""
        asked = paths.tobytes(), positions.tobytes()
        if asked == self._asked:
            return
        if self._n_discs < len(forest.near):
            self._allocate(len(forest.near), forest.polygons.discs.shape[1])
        self._copy_polygons(forest.polygons)
        yield self._exchange(paths, forest, positions)
        yield from self._along_horizon.stages(paths, self._views.grid)
        fitted = self._along_horizon.corridor
        yield partial(np.bitwise_or, fitted.flags, self._views.flags, self.corridor.flags)
        self._asked = asked
