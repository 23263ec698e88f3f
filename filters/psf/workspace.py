"""The fast solver's arrays. Stage k holds the input u_k and the state after it."""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.jit import Floats


class Trajectory(NamedTuple):
    """One 2-vector per stage for each of input, velocity and position."""

    u: Floats  # (T, 2) (m/s^2)
    v: Floats  # (T, 2) (m/s)
    p: Floats  # (T, 2) (m)


class Multipliers(NamedTuple):
    """Lagrange multipliers. Those of a box are signed: positive at its upper bound."""

    u: Floats  # (T, 2)
    v: Floats  # (T, 2)
    p: Floats  # (T, 1 + K) for the bounds on slack


class Penalties(NamedTuple):
    """The augmented Lagrangian's weight sigma for each kind of constraint."""

    u: float
    v: float
    p: float


class Workspace(NamedTuple):
    """Scratch for one solve at a time."""

    plan: Trajectory
    step: Trajectory  # the Newton direction
    gradient: Trajectory  # of each stage's cost
    hessian: Trajectory  # u and v: the diagonal; p: (T, 3) xx, xy, yy
    multipliers: Multipliers
    gains: Floats  # (T, 5, 2) feed-forward, then two rows each of position and velocity gain
    rows: Floats  # (T, 1 + K) value g_kj of each position row (m)
    hinges: Floats  # (R, 3) line search: value, slope and weight of each linear term
    arcs: Floats  # (2 T, 5) line search: the ellipse terms


def empty_workspace(horizon: int, n_planes: int) -> Workspace:
    """Allocate for horizon T and up to K neighbours."""

    def per_stage(*shape: int) -> Floats:
        return np.zeros((horizon, *shape))

    def trajectory(position_columns: int = 2) -> Trajectory:
        return Trajectory(per_stage(2), per_stage(2), per_stage(position_columns))

    return Workspace(
        plan=trajectory(),
        step=trajectory(),
        gradient=trajectory(),
        hessian=trajectory(3),
        multipliers=Multipliers(per_stage(2), per_stage(2), per_stage(1 + n_planes)),
        gains=per_stage(5, 2),
        rows=per_stage(1 + n_planes),
        hinges=np.zeros((horizon * (8 + 2 * n_planes) + 1, 3)),
        arcs=np.zeros((2 * horizon + 1, 5)),
    )
