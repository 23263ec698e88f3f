"""The interior-point method's algebra for one row g <= 0.

A row has a slack s > 0, a multiplier z > 0 and a compliance c, and must meet

    g - c z + s = 0        s z = tau

A hard row has c = 0. A soft row has c = 1 / (2 rho_3), and c z is then the paper's slack variable.
With w = 1 / (s + c z), Newton's step for a change dg of the row is

    dz / z = w (g - c z + dg + tau / z)        ds / s = tau / (s z) - 1 - dz / z

The sweeps wait on memory more than on arithmetic, so a row keeps as few numbers as it can.
"""

from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import Lanes, fma, load, store

# A row's columns. ``correct_row`` overwrites two of them with the step, to save memory.
_SLACK, _DUAL = 0, 1  # s, z
_SCALE = _SLACK_SHARE = 2  # w, and then ds / s
_DRIFT = _DUAL_SHARE = 3  # w (g - c z), and then dz / z
_SECOND = 4  # the predictor's -ds dz
COLUMNS = 5
# Added to c, in float32 and in float64, to keep the recursion's numbers finite as s goes to zero.
_LEAST_COMPLIANCE = (1e-7, 1e-13)


class Progress(NamedTuple):
    """Sums and extremes over the rows so far."""

    gap: Lanes  # sum s z
    residual: Lanes  # max |g - c z + s|


class Reach(NamedTuple):
    """How far a step can go, over the rows so far."""

    steepest: Lanes  # max(-ds / s, -dz / z): one over the longest step
    cross: Lanes  # sum ds dz


@inner
def for_precision(rows: Floats, values: tuple[float, float]) -> float:
    """Return the first of two values if the rows are float32, and the second if float64."""
    return values[0] if rows.itemsize == 4 else values[1]


@inner
def start_row(rows: Floats, k: int, row: int, s: Lanes, z: Lanes) -> None:
    """Set s and z, with no step to take."""
    first = COLUMNS * row
    store(rows, k, first + _SLACK, s)
    store(rows, k, first + _DUAL, z)
    store(rows, k, first + _SLACK_SHARE, 0.0)
    store(rows, k, first + _DUAL_SHARE, 0.0)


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
    s = load(rows, k, first + _SLACK) * fma(length, load(rows, k, first + _SLACK_SHARE), 1.0)
    z = load(rows, k, first + _DUAL) * fma(length, load(rows, k, first + _DUAL_SHARE), 1.0)
    w, excess = 1.0 / fma(c + for_precision(rows, _LEAST_COMPLIANCE), z, s), fma(-c, z, g)
    store(rows, k, first + _SLACK, s)
    store(rows, k, first + _DUAL, z)
    store(rows, k, first + _SCALE, w)
    store(rows, k, first + _DRIFT, w * excess)
    progress = Progress(fma(s, z, so_far.gap), max(so_far.residual, abs(excess + s)))
    return w * z, fma(z, w * excess, z), progress


@inner
def predict_row(rows: Floats, k: int, row: int, dg: Lanes, so_far: Reach) -> Reach:
    """Work out the step for tau = 0, and keep its second-order term."""
    first = COLUMNS * row
    share = fma(load(rows, k, first + _SCALE), dg, load(rows, k, first + _DRIFT))
    second = fma(share, share, share) * load(rows, k, first + _SLACK) * load(rows, k, first + _DUAL)
    store(rows, k, first + _SECOND, second)
    return Reach(max(so_far.steepest, abs(share + 0.5) + 0.5), so_far.cross - second)


@inner
def correct_force(rows: Floats, k: int, row: int, target: Lanes) -> Lanes:
    """Return w tau for tau = target - ds dz, which the corrector adds to the predictor's force."""
    first = COLUMNS * row
    return (target + load(rows, k, first + _SECOND)) * load(rows, k, first + _SCALE)


@inner
def correct_row(rows: Floats, k: int, row: int, dg: Lanes, target: Lanes, steepest: Lanes) -> Lanes:
    """Keep the step to take, and return the largest of ``steepest``, -ds / s and -dz / z."""
    first = COLUMNS * row
    s = load(rows, k, first + _SLACK)
    aim = (target + load(rows, k, first + _SECOND)) / (s * load(rows, k, first + _DUAL))
    share = fma(load(rows, k, first + _SCALE), fma(s, aim, dg), load(rows, k, first + _DRIFT))
    store(rows, k, first + _DUAL_SHARE, share)
    store(rows, k, first + _SLACK_SHARE, aim - 1.0 - share)
    return max(steepest, -min(share, aim - 1.0 - share))
