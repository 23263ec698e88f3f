"""Distributed ellipse consensus: the paper's algorithms 2 and 3.

A drone starts each step knowing only the trees that it senses. In each round it fits the ellipse
to the trees that it knows, and sends those that touch it to its neighbours in the communication
graph. It keeps what it receives. Once a round teaches nobody anything, neighbours know each other's
active trees, so all hold the same ellipse: that of all their trees together. Each drone then fits
the ellipses along the horizon by itself, to every tree that it knows.

A polygon travels as its point nearest the target. Those that a drone senses itself count whole.
"""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.graph import Graph, no_links, put_graph
from mrope_env.filters.core.grid import (
    ObstacleGrid,
    add_polygons,
    empty_grid,
    most_discs,
    sort_into_cells,
    trees_near,
)
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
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

MOST_KNOWN = 512  # trees that one drone keeps in mind
_TOUCHING = 1e-3  # (m) a half-plane this near the ellipse counts as active
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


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
    """Allocate for up to ``capacity`` trees in each drone's mind."""
    return Knowledge(
        trees=np.zeros((n_drones, capacity, 3)),
        counts=np.zeros(n_drones, dtype=np.int64),
        active=np.zeros((n_drones, capacity, 3)),
        active_counts=np.zeros(n_drones, dtype=np.int64),
        fitted_counts=np.zeros(n_drones, dtype=np.int64),
        fits=np.zeros((n_drones, 5)),
        flags=np.zeros(n_drones, dtype=np.int64),
    )


@inner
def _copy_tree(source: Floats, m: int, destination: Floats, n: int) -> None:
    put(destination, n, at(source, m))
    destination[n, 2] = source[m, 2]


@inner
def _same_tree(first: Floats, m: int, second: Floats, n: int) -> bool:
    return at(first, m) == at(second, n) and first[m, 2] == second[n, 2]


@kernel
def learn(mind: Knowledge, drone: int, trees: Floats) -> bool:
    """Add those of ``trees`` (K, 3) that are new to a drone, and say whether any were."""
    known, before = mind.trees[drone], mind.counts[drone]
    for m in range(len(trees)):
        is_new = True
        for n in range(mind.counts[drone]):
            is_new &= not _same_tree(trees, m, known, n)
        if is_new and mind.counts[drone] == len(known):
            mind.flags[drone] |= _NOT_CONVERGED
        elif is_new:
            _copy_tree(trees, m, known, mind.counts[drone])
            mind.counts[drone] += 1
    return mind.counts[drone] > before


@kernel
def start_step(mind: Knowledge, drone: int, sensed: Floats) -> None:
    """Forget all but the trees (K, 3) that the drone senses now."""
    mind.counts[drone], mind.fitted_counts[drone], mind.flags[drone] = 0, -1, 0
    learn(mind, drone, sensed)


@kernel
def propose(
    mind: Knowledge, drone: int, target: Vec, rules: EllipseRules, work: EllipseWork
) -> None:
    """Fit the drone's ellipse, if it has learned anything, and write its message."""
    if mind.fitted_counts[drone] == mind.counts[drone]:
        return
    known, message, count = mind.trees[drone], mind.active[drone], 0
    for m in range(mind.counts[drone]):
        if norm(sub(at(known, m), target)) - known[m, 2] <= tree_reach(rules):
            _copy_tree(known, m, message, count)
            count += 1
    n_planes = write_planes(work.planes, target, message[:count], rules)
    if not fit_ellipse(work, n_planes, rules.beta_area, rules.beta_centre):
        mind.flags[drone] |= _NOT_CONVERGED
    for i in range(5):
        mind.fits[drone, i] = work.x[i]
    mind.fitted_counts[drone], mind.active_counts[drone] = mind.counts[drone], 0
    for m in range(count):
        if work.slack[FIXED_PLANES + m] < _TOUCHING:
            _copy_tree(message, m, message, mind.active_counts[drone])
            mind.active_counts[drone] += 1


@kernel
def run_round(
    mind: Knowledge, graph: Graph, targets: Floats, rules: EllipseRules, work: EllipseWork
) -> bool:
    """Let every drone propose, and deliver the messages along the graph.

    ``targets`` (V, >= 1, 2) starts with each view's target. Returns whether anyone learned a tree.
    """
    for i in range(len(graph.others)):
        propose(mind, i, at(targets[i % len(targets)], 0), rules, work)
    news = False
    for i in range(len(graph.others)):
        for link in range(graph.others.shape[1]):
            if graph.weights[i, link] > 0.0:
                j = graph.others[i, link]
                news |= learn(mind, i, mind.active[j, : mind.active_counts[j]])
    return news


@kernel
def adopt(known: Floats, held: Floats, grid: ObstacleGrid, slot: int, fitted: Floats) -> None:
    """Put a drone's ``known`` trees (K, 3) in its slot of the grid, if they are not there yet.

    ``held`` (C, 3) remembers what is there. A change voids the ``fitted`` targets (T + 1, 2).
    """
    same = grid.cell_start[slot, -1] == len(known)
    for m in range(len(known)):
        same &= _same_tree(known, m, held, m)
        _copy_tree(known, m, held, m)
    if not same:
        sort_into_cells(grid, slot, known)
        for k in range(len(fitted)):
            put(fitted, k, (np.nan, np.nan))


@kernel
def _sense_polygons(
    table: Polygons, world: int, eye: Vec, reach: float, discs: Floats, fitted: Floats
) -> None:
    """Hide, in a drone's copy ``discs`` (P, 3) of a world's table, the polygons out of its reach.

    A change voids the ``fitted`` targets (T + 1, 2).
    """
    for k in range(len(discs)):
        radius = table.discs[world, k, 2] if is_near(table, world, k, eye, reach) else -np.inf
        for stage in range(len(fitted) if radius != discs[k, 2] else 0):
            put(fitted, stage, (np.nan, np.nan))
        discs[k, 2] = radius


@kernel
def _agree(
    world: int,
    positions: Floats,
    paths: Floats,
    graph: Graph,
    forest: ObstacleGrid,
    sensing_range: float,
    cap: int,
    rules: EllipseRules,
    mind: Knowledge,
    work: EllipseWork,
    near: Floats,
) -> int:
    """Run one world's consensus, and return the number of rounds that taught someone a tree."""
    for i in range(len(graph.others)):
        eye, target = at(positions, i), at(paths[i % len(paths)], 0)
        count = trees_near(forest, world, eye, sensing_range, near)
        count = add_polygons(forest.polygons, world, eye, sensing_range, target, near, count)
        start_step(mind, i, near[:count])
    rounds = 0
    while rounds < cap and run_round(mind, graph, paths, rules, work):
        rounds += 1
    for i in range(len(graph.others) if rounds == cap else 0):
        mind.flags[i] |= _NOT_CONVERGED * (mind.fitted_counts[i] < mind.counts[i])
    return rounds


class ConsensusCompression:
    """Gives each drone its own ellipses, from the trees that it senses and is sent.

    Args:
        along_horizon: Fits ellipses for W N separate sets of trees, one for each drone.
        shape: (W, N).
        sensing_range: How far a drone senses bark (m).

    Attributes:
        rounds: (W,) how many rounds the last consensus needed.
    """

    def __init__(
        self, along_horizon: SharedCompression, shape: tuple[int, int], sensing_range: float
    ) -> None:
        self.rules = along_horizon.rules
        self._graphs = no_links(*shape)
        self.rounds = np.zeros(shape[0], dtype=np.int64)
        self._along_horizon, self._shape, self._range = along_horizon, shape, sensing_range
        self._flags = np.zeros(shape, dtype=np.int64)
        self._asked: tuple[bytes, bytes] | None = None
        self._changed: set[int] = set()
        self._allocate(1, 0)

    def _allocate(self, n_discs: int, n_polygons: int) -> None:
        # Each view may see a polygon as another point.
        capacity, slots = min(n_discs + n_polygons * self._shape[1], MOST_KNOWN), self._flags.size
        self.mind = empty_knowledge(self._shape[1], capacity)
        self._work = ellipse_work(FIXED_PLANES + capacity)
        self._near = np.zeros((n_discs, 3))
        self._held, self._known = np.zeros((slots, capacity, 3)), empty_grid(slots, capacity)
        self._along_horizon.corridor.targets[:] = np.nan

    def connect(self, world: int, graph: Graph) -> None:
        """Say who talks to whom in one world."""
        self._graphs = put_graph(self._graphs, world, graph)

    def forget(self, world: int) -> None:
        """Note that a world's obstacles have changed."""
        self._asked = None
        self._changed.add(world)

    def _copy_polygons(self, table: Polygons) -> None:
        """Give each drone a copy of its world's polygons, in which to hide those out of range."""
        own, n_drones = self._known.polygons, self._shape[1]
        if any(mine.shape[1:] != shared.shape[1:] for mine, shared in zip(own, table, strict=True)):
            own = Polygons._make(np.repeat(array, n_drones, axis=0) for array in table)
            self._known = self._known._replace(polygons=own)
        while self._changed and table.discs.size:
            world = self._changed.pop()
            slots = slice(world * n_drones, (world + 1) * n_drones)
            for mine, shared in zip(own, table, strict=True):
                mine[slots] = shared[world]
            self._along_horizon.corridor.targets[slots] = np.nan

    def _exchange(self, world: int, paths: Floats, forest: ObstacleGrid, positions: Floats) -> None:
        """Fill in ``mind`` for one world."""
        graph = Graph(self._graphs.others[world], self._graphs.weights[world])
        scene = positions[world], paths[world], graph, forest, self._range
        scratch = self.mind, self._work, self._near
        self.rounds[world] = _agree(world, *scene, round_cap(self._shape[1]), self.rules, *scratch)

    def update(self, paths: Floats, forest: ObstacleGrid, positions: Floats) -> Corridor:
        """Return each drone's ellipses along ``paths`` (W, V, >= T + 1, 2)."""
        n_worlds, n_drones = self._shape
        asked = paths.tobytes(), positions.tobytes()
        if asked == self._asked:
            return self._corridor
        if len(self._near) < most_discs(forest):
            self._allocate(most_discs(forest), forest.polygons.discs.shape[1])
        self._copy_polygons(forest.polygons)
        fitted = self._along_horizon.corridor.targets
        for world in range(n_worlds):
            self._exchange(world, paths, forest, positions)
            self._flags[world] = self.mind.flags
            for drone, count in enumerate(self.mind.counts.tolist()):
                slot = world * n_drones + drone
                known = self.mind.trees[drone, :count]
                adopt(known, self._held[slot], self._known, slot, fitted[slot, 0])
                if len(discs := self._known.polygons.discs[slot]):
                    eye = tuple(positions[world, drone].tolist())
                    _sense_polygons(
                        forest.polygons, world, eye, self._range, discs, fitted[slot, 0]
                    )
        each = np.repeat(paths, n_drones // paths.shape[1], axis=1).reshape(-1, 1, *paths.shape[2:])
        separate = self._along_horizon.update(each, self._known, positions)
        corridor = Corridor._make(a.reshape(*self._shape, *a.shape[2:]) for a in separate)
        self._asked = asked
        self._corridor: Corridor = corridor._replace(flags=corridor.flags | self._flags[..., None])
        return self._corridor
