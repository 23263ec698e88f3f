"""One stage of the Riccati recursion for a double integrator in the plane.

The cost to go is (1/2) x' P x + s' x, with x = (dp, dv) and P = [[pp, pv], [pv', vv]]. With A and
B the double integrator's matrices, and R and r the input's Hessian and gradient:

    H = R + B' P B      M = B' P A      K = H^-1 M      P <- A' P A - M' K
    m = r + B' s        f = H^-1 m                      s <- A' s - K' m

and the best input is du = -(f + K x).
"""

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import store
from mrope_env.filters.core.vectors import (
    Mat,
    Vec,
    add,
    along,
    apply,
    inverse,
    mix,
    product,
    scale,
    sub,
    transpose,
)
from mrope_env.filters.psf.problem import set_vec, symmetric, vec

_H_INVERSE, _K_P, _K_V, _FEED_FORWARD, GAIN_COLUMNS = 0, 3, 7, 11, 13  # columns of the gains


@inner
def mat(array: Floats, k: int, column: int) -> Mat:
    """Load four columns of stage k."""
    return vec(array, k, column) + vec(array, k, column + 2)


@inner
def set_mat(array: Floats, k: int, column: int, m: Mat) -> None:
    """Store four columns of stage k."""
    set_vec(array, k, column, m[:2])
    set_vec(array, k, column + 2, m[2:])


@inner
def advance(p: Vec, v: Vec, u: Vec, dt: float) -> tuple[Vec, Vec]:
    """Return p + dt v + (dt^2 / 2) u and v + dt u."""
    return along(along(p, dt, v), 0.5 * dt * dt, u), along(v, dt, u)


@inner
def pull_back(sp: Vec, sv: Vec, dt: float) -> tuple[Vec, Vec]:
    """Take a gradient s in the state one stage back: return B' s, and the velocity part of A' s."""
    return along(scale(0.5 * dt * dt, sp), dt, sv), along(sv, dt, sp)


@inner
def plus_diagonal(m: Mat, diagonal: Vec) -> Mat:
    """Return M + diag(d) for a symmetric M, read from its upper triangle."""
    return m[0] + diagonal[0], m[1], m[1], m[3] + diagonal[1]


@inner
def factor_stage(
    k: int, pp: Mat, pv: Mat, vv: Mat, r: Vec, dt: float, gains: Floats
) -> tuple[Mat, Mat, Mat]:
    """Store H^-1 and K for R = diag(r), clear f, and return P one stage earlier."""
    h = 0.5 * dt * dt
    m_p, bp_v = mix(h, pp, dt, transpose(pv)), mix(h, pv, dt, vv)
    m_v = mix(1.0, bp_v, dt, m_p)
    h_inverse = inverse(plus_diagonal(mix(h, m_p, dt, bp_v), r))
    k_p, k_v = product(h_inverse, m_p), product(h_inverse, m_v)
    set_vec(gains, k, _H_INVERSE, h_inverse[:2])
    store(gains, k, _H_INVERSE + 2, h_inverse[3])
    set_vec(gains, k, _FEED_FORWARD, (0.0, 0.0))
    set_mat(gains, k, _K_P, k_p)
    set_mat(gains, k, _K_V, k_v)
    apa_pv = mix(1.0, pv, dt, pp)
    apa_vv = mix(1.0, vv, dt, mix(1.0, apa_pv, 1.0, transpose(pv)))
    new_pp = mix(1.0, pp, -1.0, product(transpose(m_p), k_p))
    return (
        (new_pp[0], new_pp[1], new_pp[1], new_pp[3]),
        mix(1.0, apa_pv, -1.0, product(transpose(m_p), k_v)),
        mix(1.0, apa_vv, -1.0, product(transpose(m_v), k_v)),
    )


@inner
def substitute_stage(k: int, sp: Vec, sv: Vec, r: Vec, dt: float, gains: Floats) -> tuple[Vec, Vec]:
    """Add to f what the input's gradient r calls for, and return s one stage earlier."""
    through_state, sv = pull_back(sp, sv, dt)
    m = add(r, through_state)
    more = apply(symmetric(gains, k, _H_INVERSE), m)
    set_vec(gains, k, _FEED_FORWARD, add(vec(gains, k, _FEED_FORWARD), more))
    return (
        sub(sp, apply(transpose(mat(gains, k, _K_P)), m)),
        sub(sv, apply(transpose(mat(gains, k, _K_V)), m)),
    )


@inner
def best_input(k: int, dp: Vec, dv: Vec, gains: Floats) -> Vec:
    """Return du = -(f + K x)."""
    feedback = add(apply(mat(gains, k, _K_P), dp), apply(mat(gains, k, _K_V), dv))
    return scale(-1.0, add(vec(gains, k, _FEED_FORWARD), feedback))
