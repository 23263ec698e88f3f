"""Finding the points near a point, in time that does not grow with their number.

Space is cut into cubes, and cube (i, j, k) is filed in bucket i + G j + G^2 k, modulo the number of
buckets. So the points may spread over any distance. A few points are simply all listed.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints, inner, kernel, scratch
from mrope_env.filters.core.vectors import Vec, point

FEW = 48  # up to this many points, scanning them all is faster than using buckets


class Cells(NamedTuple):
    """N points, sorted into B buckets."""

    order: Ints  # (N,) the points' numbers, bucket by bucket
    starts: Ints  # (B + 1,) where each bucket begins in ``order``; B is a power of two
    found: Ints  # (N,) the answer of the last search
    density: Floats  # (1,) cubes per metre
    stride: int  # G


def empty_cells(count: int, axes: int = 2) -> Cells:
    """Allocate for ``count`` points, with enough buckets that adjacent cubes never share one."""
    buckets = 1 << (4 * count).bit_length() if count > FEW else 0
    order, found = scratch(count, np.int64), scratch(count, np.int64)
    order[:] = found[:] = np.arange(count)
    stride = int(buckets ** (1 / axes)) - 1 | 1
    return Cells(order, scratch(buckets + 1, np.int64), found, scratch(1), stride)


@inner
def _key(cells: Cells, p: Vec) -> int:
    key = 0
    for axis in range(len(p) - 1, -1, -1):
        key = key * cells.stride + math.floor(p[axis] * cells.density[0])
    return key


@kernel
def file_points(cells: Cells, points: Floats, reach: float, like: Vec) -> None:
    """Sort ``points`` (N, D) by a counting sort, for searches of up to ``reach`` (m)."""
    starts, mask = cells.starts, len(cells.starts) - 2
    if mask < 0:
        return
    cells.density[0] = 0.999 / reach
    for bucket in range(len(starts)):
        starts[bucket] = 0
    for i in range(len(points)):
        starts[_key(cells, point(points, i, like)) & mask] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for i in range(len(points) - 1, -1, -1):
        bucket = _key(cells, point(points, i, like)) & mask
        starts[bucket] -= 1
        cells.order[starts[bucket]] = i


@kernel
def _search(cells: Cells, p: Vec) -> int:
    count, key, step = 0, _key(cells, p), cells.stride
    for cube in range(3 ** len(p)):
        layer = (cube // 9 - 1) * (len(p) == 3)
        bucket = key + cube % 3 - 1 + step * (cube // 3 % 3 - 1 + step * layer)
        bucket &= len(cells.starts) - 2
        for slot in range(cells.starts[bucket], cells.starts[bucket + 1]):
            cells.found[count], count = cells.order[slot], count + 1
    return count


@inner
def count_around(cells: Cells, p: Vec) -> int:
    """List in ``cells.found`` every point in reach of p, and some others. Returns how many."""
    return _search(cells, p) if len(cells.starts) > 1 else len(cells.found)
