"""The interior-point method's algebra for one row g <= 0.

A row has a slack s > 0, a multiplier z > 0 and a compliance c, and must meet

    g - c z + s = 0        s z = tau

A hard row has c = 0. A soft row has c = 1 / (2 rho_3), and c z is then the paper's slack variable.
With w = 1 / (s + c z) and theta = tau / (s z), Newton's step for a change dg of the row is

    dz / z = w (g - c z + dg + s theta)        ds / s = theta - 1 - dz / z

Steps are kept as those shares of z and s, so that an iteration divides only once for each row.
"""

from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import Lanes, fma, load, store

# A row's columns. The last two change their meaning in the course of an iteration.
_SLACK, _DUAL, _SCALE = 0, 1, 2  # s, z, w
_DRIFT = 3  # w (g - c z)
_THETA = 4  # 1 / (s z), and after ``correct_force`` theta
_SHARE = 5  # the predictor's -ds dz / (s z), and after ``correct_row`` dz / z
COLUMNS = 6
_LEAST_COMPLIANCE = 1e-13  # keeps the recursion's numbers in range as s goes to zero


class Progress(NamedTuple):
    """Sums and extremes over the rows so far."""

    gap: Lanes  # sum s z
    residual: Lanes  # max |g - c z + s|


class Reach(NamedTuple):
    """How far a step can go, over the rows so far."""

    steepest: Lanes  # max(-ds / s, -dz / z): one over the longest step
    cross: Lanes  # sum ds dz


@inner
def start_row(rows: Floats, k: int, row: int, s: Lanes, z: Lanes) -> None:
    """Set s and z, with no step to take."""
    first = COLUMNS * row
    store(rows, k, first + _SLACK, s)
    store(rows, k, first + _DUAL, z)
    store(rows, k, first + _THETA, 1.0)
    store(rows, k, first + _SHARE, 0.0)


@inner
def dual(rows: Floats, k: int, row: int) -> Lanes:
    """Return z."""
    return load(rows, k, COLUMNS * row + _DUAL)


@inner
def violation(rows: Floats, k: int, row: int) -> Lanes:
    """Return g - c z, as ``update_row`` found it."""
    return load(rows, k, COLUMNS * row + _DRIFT) / load(rows, k, COLUMNS * row + _SCALE)


@inner
def update_row(
    rows: Floats, k: int, row: int, g: Lanes, c: float, length: Lanes, so_far: Progress
) -> tuple[Lanes, Lanes, Progress]:
    """Take the last step by ``length``, and prepare the next from the row's new value g.

    Returns:
        The stiffness w z, the predictor's force z + dz at dg = 0, and the progress.
    """
    first = COLUMNS * row
    share, theta = load(rows, k, first + _SHARE), load(rows, k, first + _THETA)
    z = load(rows, k, first + _DUAL) * fma(length, share, 1.0)
    s = load(rows, k, first + _SLACK) * fma(length, theta - 1.0 - share, 1.0)
    product, softened, excess = s * z, fma(c + _LEAST_COMPLIANCE, z, s), fma(-c, z, g)
    reciprocal = 1.0 / (product * softened)
    w = reciprocal * product
    store(rows, k, first + _SLACK, s)
    store(rows, k, first + _DUAL, z)
    store(rows, k, first + _SCALE, w)
    store(rows, k, first + _DRIFT, w * excess)
    store(rows, k, first + _THETA, reciprocal * softened)
    progress = Progress(so_far.gap + product, max(so_far.residual, abs(excess + s)))
    return w * z, fma(z, w * excess, z), progress


@inner
def predict_row(rows: Floats, k: int, row: int, dg: Lanes, so_far: Reach) -> Reach:
    """Work out the step for tau = 0, and keep its second-order term."""
    first = COLUMNS * row
    share = fma(load(rows, k, first + _SCALE), dg, load(rows, k, first + _DRIFT))
    second = fma(share, share, share)
    store(rows, k, first + _SHARE, second)
    product = load(rows, k, first + _SLACK) * load(rows, k, first + _DUAL)
    return Reach(max(so_far.steepest, abs(share + 0.5) + 0.5), fma(-product, second, so_far.cross))


@inner
def correct_force(rows: Floats, k: int, row: int, target: Lanes) -> Lanes:
    """Aim at tau = target - ds dz, and return what that adds to the predictor's force."""
    first = COLUMNS * row
    theta = fma(target, load(rows, k, first + _THETA), load(rows, k, first + _SHARE))
    store(rows, k, first + _THETA, theta)
    product = load(rows, k, first + _SLACK) * load(rows, k, first + _DUAL)
    return theta * product * load(rows, k, first + _SCALE)


@inner
def correct_row(rows: Floats, k: int, row: int, dg: Lanes, steepest: Lanes) -> Lanes:
    """Keep the step to take, and return the larger of ``steepest``, -ds / s and -dz / z."""
    first = COLUMNS * row
    theta = load(rows, k, first + _THETA)
    change = fma(load(rows, k, first + _SLACK), theta, dg)
    share = fma(load(rows, k, first + _SCALE), change, load(rows, k, first + _DRIFT))
    store(rows, k, first + _SHARE, share)
    return max(steepest, max(-share, share + 1.0 - theta))
