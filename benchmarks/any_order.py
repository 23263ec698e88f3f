"""The filter's calls in any order, chosen by hypothesis, through every entry point."""

import warnings
from collections import Counter
from typing import Any

import hypothesis
import numpy as np
from hypothesis import stateful
from hypothesis import strategies as st

from benchmarks.common import print_table
from benchmarks.fronts import FRONTS, rig_for
from benchmarks.hostile import furniture
from benchmarks.referee import Floats, least_along, room_to_obstacles
from mrope_env import InputError
from mrope_env.filters import FilterStatus, UnsafeStartError

BOX = (-4.0, 4.0, -4.0, 4.0, 0.0, 3.0)
ALARMS = FilterStatus.INVARIANT_BROKEN | FilterStatus.TRACKING_MARGIN
WIDEST = 0.25  # (m) the largest radius
GRACE = 5  # steps for which an alarm excuses a touch


class AnyOrder(stateful.RuleBasedStateMachine):
    """Hostile drones, and a user who does everything to them that the API allows.

    A body may touch something only if that drone, or the one that it touches, has just reported one
    of the ``ALARMS``. A stale state counts too if bodies are late, since commands that were on
    their way at a reset can leave one drifting unseen. No other status or warning counts.
    """

    def __init__(self, front: str, tally: Counter) -> None:
        super().__init__()
        self.front, self.tally, self.rig = front, tally, None

    @stateful.initialize(
        seed=st.integers(0, 2**32), axes=st.sampled_from([2, 3]), steers=st.booleans()
    )
    def start(self, seed: int, axes: int, steers: bool) -> None:
        """Reset four drones among furniture: in two worlds, if the front has worlds."""
        self.rng = np.random.default_rng(seed)
        heights = {"floor": BOX[4], "ceiling": BOX[5]} if axes == 3 else {}
        self.rig = rig_for(self.front, "avoid" if steers else "guard", arena=BOX[:4], **heights)
        self.box, obstacles = BOX[: 2 * axes], furniture(self.rng)
        worlds = range(1 if "adapter" in self.front else 2)
        self.rig.start([self._free_places(4, obstacles) for _ in worlds], 0.0, *obstacles)
        self.excused = np.zeros(self.rig.p.shape[:2], dtype=int)  # for how many more steps

    def teardown(self) -> None:
        """Count the calls."""
        self.tally["calls"] += self.rig.calls if self.rig else 0

    def _anywhere(self, *shape: int) -> Floats:
        return self.rng.uniform(self.box[::2], self.box[1::2], (*shape, len(self.box) // 2))

    def _free_places(self, count: int, obstacles: tuple) -> Floats:
        """Draw places well apart and clear of the obstacles. In 3D, some stand on the floor."""
        places: list[Floats] = []
        while len(places) < count:
            new = self._anywhere()
            new[2:] = np.maximum(new[2:] - 0.5, WIDEST + 1e-6)
            room = room_to_obstacles(np.array([[new, new]]), WIDEST, *obstacles, BOX[:4], 0.1)
            apart = min((np.linalg.norm(new - old) for old in places), default=np.inf)
            places += [new] * bool(room > 0.08 and apart > 2.0 * WIDEST + 0.13)
        return np.array(places)

    @stateful.invariant()
    def fly(self) -> None:
        """After most calls, ram a teammate or make for a point, perhaps with some states lost."""
        rig, traces, excused, steps = self.rig, [], [], self.rng.choice([0, 0, 1, 5, 20, 60])
        if not steps:
            return
        lost = (self.rng.random() < 0.3) & (self.rng.random(rig.p.shape[:2]) < 0.4)
        aims, ramming = self._anywhere(*rig.p.shape[:2]), self.rng.random() < 0.5
        alarms = ALARMS | FilterStatus.STALE_STATE if rig.late else ALARMS
        for step in range(steps):
            wishes = 9.0 * ((np.roll(rig.p, 1, axis=1) if ramming else aims) - rig.p)
            trace, status = rig.step(wishes, lost & (0 < step < 30))
            self.excused = np.where(status & alarms, GRACE, np.maximum(self.excused - 1, 0))
            traces.append(trace)
            excused.append(self.excused > 0)
        self.tally["drone-steps"] += np.size(excused)
        self.tally["excused"] += np.sum(excused)
        for world in range(len(rig.p)):
            self._judge(world, np.array(traces)[:, world], np.array(excused)[:, world])

    def _judge(self, world: int, traces: Floats, excused: np.ndarray) -> None:
        """Check the ways (K, N, 5, D) that one world's bodies flew in K steps."""
        radii, (i, j) = self.rig.radii, np.triu_indices(traces.shape[1], 1)
        rooms = least_along(traces[:, i] - traces[:, j]) - radii[i] - radii[j]
        assert (rooms[~(excused[:, i] | excused[:, j])] > 0.0).all(), "two drones touched"
        if not excused.all():
            own = np.broadcast_to(radii, excused.shape)[~excused]
            room = room_to_obstacles(
                traces[~excused], own, *self.rig.obstacles[world], self.box, 0.01
            )
            assert room > 0.0, "a drone touched an obstacle"

    @stateful.rule(distance=st.sampled_from([0.03, 0.15, 0.5, 4.0]))
    def jump(self, distance: float) -> None:
        """Move a drone without telling the filter, perhaps into something."""
        which = tuple(self.rng.integers(self.rig.p.shape[:2]))
        self.rig.teleport(
            which, self.rig.p[which] + distance * self.rng.uniform(-1, 1, len(self.box) // 2)
        )

    @stateful.rule(in_the_way=st.booleans())
    def change_obstacles(self, in_the_way: bool) -> None:
        """Draw a world's obstacles anew, perhaps with a trunk just ahead of a drone."""
        rig, (trees, polygons) = self.rig, furniture(self.rng)
        which = tuple(self.rng.integers(rig.p.shape[:2]))
        if in_the_way:
            trees[0] = *(rig.p + self.rng.random() * rig.v)[which][:2], 0.05, -np.inf, np.inf
        rig.set_obstacles(which[0], trees, polygons)

    @stateful.rule(safe=st.booleans())
    def reset_some_worlds(self, safe: bool) -> None:
        """Start some worlds again, in any order: well apart, or in a heap, which is refused."""
        rig, count = self.rig, len(self.rig.radii)
        worlds = self.rng.permutation(len(rig.p))[: self.rng.integers(1, 3)].tolist()
        for world in worlds:
            places = self._free_places(count, rig.obstacles[world])
            if not safe:
                places[1] = places[0] + self.rng.uniform(-0.1, 0.1, places.shape[1])
            rig.teleport(world, places)
        self.excused[worlds] = 0
        try:
            rig.restart(worlds)
        except UnsafeStartError:
            assert not safe, "a safe start was refused"
            rig.restart(worlds, recover=True)
        else:
            assert safe or "adapter" in self.front, "a heap was accepted"  # an adapter recovers

    @stateful.rule()
    def recover_in_flight(self) -> None:
        """Reset from where the bodies are."""
        self.rig.restart(recover=True)

    @stateful.rule(joining=st.integers(0, 2))
    def change_team(self, joining: int) -> None:
        """Let some drones leave, and others of a new size join anywhere."""
        rig, count = self.rig, len(self.rig.radii)
        staying = self.rng.permutation(count)[: self.rng.integers(2, min(count, 4) + 1)].tolist()
        rig.change_team(
            staying, self._anywhere(len(rig.p), joining), self.rng.uniform(0.05, WIDEST)
        )
        self.excused = np.pad(self.excused[:, staying], ((0, 0), (0, joining)))

    @stateful.precondition(lambda self: "adapter" not in self.front)
    @stateful.rule(
        bad=st.sampled_from(
            [
                {"trees": [], "polygons": [[[0, 0], [1, 1], [1, 0], [0, 1]]]},
                {"trees": [[0, 0, 0.1, 2.0, 1.0]], "polygons": []},
                {"trees": [], "polygons": [], "radii": [-1.0]},
            ]
        )
    )
    def pass_bad_input(self, bad: dict[str, Any]) -> None:
        """Be refused. The obstacles have to stay."""
        self.tally["calls"] += 1
        try:
            self.rig.filter.reset(self.rig.p + 1.0, self.rig.v, **bad)
        except InputError:
            return
        raise AssertionError("bad input was accepted")


def run(front: str, episodes: int, seed: int = 0) -> Counter:
    """Run some episodes, and count what was done. An unexcused touch raises ``AssertionError``."""
    tally: Counter = Counter()
    settings = hypothesis.settings(
        max_examples=episodes,
        stateful_step_count=30,
        deadline=None,
        database=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This state is")
        machine = hypothesis.seed(seed)(lambda: AnyOrder(front, tally))
        stateful.run_state_machine_as_test(machine, settings=settings)
    return tally


def main() -> None:
    """Make at least 200,000 calls through each front."""
    rows = []
    for front in FRONTS:
        tally, seed = Counter(), 0
        while tally["calls"] < 200_000:
            tally, seed = tally + run(front, 50, seed), seed + 1
        alarmed = f"{tally['excused'] / tally['drone-steps']:.1%}"
        rows.append((front, f"{tally['calls']:,}", f"{tally['drone-steps']:,}", alarmed))
    print_table(("called through", "calls", "drone-steps", "under an alarm"), rows)
