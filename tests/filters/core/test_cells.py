"""Finding neighbours through cells gives what a scan of all pairs does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrope_env.filters import SafetyFilter
from mrope_env.filters.core.cells import FEW, _search, empty_cells, file_points
from mrope_env.filters.core.graph import from_dense, no_links, put_graph


@given(
    count=st.integers(FEW + 1, 700),
    sides=st.lists(st.sampled_from([0.0, 1.0, 30.0, 1e6]), min_size=2, max_size=3),
    reach=st.floats(0.05, 5.0),
    seed=st.integers(0, 999),
)
def test_a_search_lists_every_point_in_reach_once(count, sides, reach, seed):
    points = np.random.default_rng(seed).uniform(-1, 1, (count, len(sides))) * sides - 5e6
    cells = empty_cells(count, len(sides))
    file_points(cells, points, reach, tuple(points[0]))
    for point in points[:10]:
        found = cells.found[: _search(cells, tuple(point))].tolist()
        assert len(set(found)) == len(found)
        assert set(found) >= set(np.flatnonzero(np.linalg.norm(points - point, axis=1) <= reach))


@pytest.mark.parametrize("shape", [(4096, 1), (1, 4096), (64, 64), (16, 16, 16), (2048, 2)])
def test_a_search_lists_few_however_the_team_is_spread(shape):
    points = np.array([*np.ndindex(shape)], dtype=float)
    cells = empty_cells(len(points), len(shape))
    file_points(cells, points, 2.5, tuple(points[0]))
    assert max(_search(cells, tuple(point)) for point in points[::50]) <= 2 * 8 ** len(shape)


@pytest.mark.parametrize(("mode", "axes"), [("guard", 2), ("guard", 3), ("avoid", 2)])
def test_a_drone_in_a_large_team_gets_the_answer_that_its_neighbours_alone_give(mode, axes):
    rng, side = np.random.default_rng(0), (15, 6)[axes - 2]
    p = 0.95 * np.array([*np.ndindex((side,) * axes)]) + rng.uniform(-0.1, 0.1, (side**axes, axes))
    v, wishes = rng.uniform(-0.3, 0.3, p.shape), rng.uniform(-9, 9, p.shape)
    limits = {"mode": mode, "max_speed": 0.4, "max_acceleration": 3.0, "drone_radius": 0.3}

    def answers(drones):
        safety = SafetyFilter(**limits)
        safety.reset(p[drones], v[drones], recover=True)
        return safety.step(p[drones], v[drones], wishes[drones]).accelerations

    whole, changed = answers(slice(None)), 0
    for drone in range(0, len(p), 5):
        near = np.argsort(np.linalg.norm(p - p[drone], axis=1))[:FEW]
        np.testing.assert_allclose(answers(near)[0], whole[drone], atol=1e-9)
        changed += not np.allclose(answers([drone])[0], whole[drone])
    assert changed > 3


def test_a_batch_of_graphs_grows_and_keeps_each():
    chain = np.array([[0.5, 0.5, 0], [0.5, 0.25, 0.25], [0, 0.25, 0.75]])
    pair = np.array([[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1.0]])
    batch = no_links(2, 3)
    for world, matrix in ((0, pair), (1, chain), (0, chain), (0, pair)):
        batch = put_graph(batch, world, from_dense(matrix))
    for world, matrix in enumerate((pair, chain)):
        np.testing.assert_allclose(type(batch)(*(part[world] for part in batch)).dense(), matrix)
