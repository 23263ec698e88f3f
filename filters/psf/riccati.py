"""The Newton direction of a double integrator's optimal control problem, linear in the horizon."""

from mrope_env.filters.ellipse import shape_of
from mrope_env.filters.jit import Floats, inner, kernel
from mrope_env.filters.plane import (
    Mat,
    Vec,
    add,
    along,
    apply,
    at,
    inverse,
    mix,
    product,
    put,
    scale,
    sub,
    transpose,
)
from mrope_env.filters.psf.workspace import Trajectory

_ZERO = (0.0, 0.0, 0.0, 0.0)


@inner
def advance(p: Vec, v: Vec, u: Vec, dt: float) -> tuple[Vec, Vec]:
    """Return p + dt v + (dt^2 / 2) u and v + dt u."""
    return along(along(p, dt, v), 0.5 * dt * dt, u), along(v, dt, u)


@inner
def _plus_diagonal(m: Mat, diagonal: Vec) -> Mat:
    """Return M + diag(d) for a symmetric M, read from its upper triangle."""
    return m[0] + diagonal[0], m[1], m[1], m[3] + diagonal[1]


@inner
def _backward(gradient: Trajectory, hessian: Trajectory, dt: float, gains: Floats) -> None:
    """Find the gains of du_k = -(f_k + K_p dp_k + K_v dv_k).

    The cost to go is (1/2) x' P x + s' x, with x = (dp, dv) and P = [[pp, pv], [pv', vv]]. With
    A and B the double integrator's matrices, and R and r the input's Hessian and gradient:

        H = R + B' P B      M = B' P A      K = H^-1 M      f = H^-1 (r + B' s)
        P <- A' P A - M' K                  s <- A' s - M' f
    """
    h = 0.5 * dt * dt
    pp, pv, vv = _ZERO, _ZERO, _ZERO
    sp, sv = (0.0, 0.0), (0.0, 0.0)
    for k in range(len(gains) - 1, -1, -1):
        pp = mix(1.0, (pp[0], pp[1], pp[1], pp[3]), 1.0, shape_of(hessian.p[k]))
        vv = _plus_diagonal(vv, at(hessian.v, k))
        sp, sv = add(sp, at(gradient.p, k)), add(sv, at(gradient.v, k))

        m_p, bp_v = mix(h, pp, dt, transpose(pv)), mix(h, pv, dt, vv)
        m_v = mix(dt, m_p, 1.0, bp_v)
        h_inverse = inverse(_plus_diagonal(mix(h, m_p, dt, bp_v), at(hessian.u, k)))
        k_p, k_v = product(h_inverse, m_p), product(h_inverse, m_v)
        f = apply(h_inverse, along(along(at(gradient.u, k), h, sp), dt, sv))
        for row, gain in enumerate((f, k_p[:2], k_p[2:], k_v[:2], k_v[2:])):
            put(gains[k], row, gain)

        apa_pv = mix(dt, pp, 1.0, pv)
        apa_vv = mix(dt, mix(1.0, apa_pv, 1.0, transpose(pv)), 1.0, vv)
        pp = mix(1.0, pp, -1.0, product(transpose(m_p), k_p))
        pv = mix(1.0, apa_pv, -1.0, product(transpose(m_p), k_v))
        vv = mix(1.0, apa_vv, -1.0, product(transpose(m_v), k_v))
        sv = sub(along(sv, dt, sp), apply(transpose(m_v), f))
        sp = sub(sp, apply(transpose(m_p), f))


@kernel
def newton_direction(
    gradient: Trajectory, hessian: Trajectory, dt: float, gains: Floats, step: Trajectory
) -> None:
    """Minimise the stages' quadratic model under the dynamics, from a fixed initial state."""
    _backward(gradient, hessian, dt, gains)
    dp, dv = (0.0, 0.0), (0.0, 0.0)
    for k in range(len(gains)):
        gain = gains[k]
        from_p = apply(at(gain, 1) + at(gain, 2), dp)
        from_v = apply(at(gain, 3) + at(gain, 4), dv)
        du = scale(-1.0, add(add(at(gain, 0), from_p), from_v))
        dp, dv = advance(dp, dv, du, dt)
        put(step.u, k, du)
        put(step.v, k, dv)
        put(step.p, k, dp)


@inner
def pull_back(sp: Vec, sv: Vec, dt: float) -> tuple[Vec, Vec]:
    """Take a gradient s in the state one stage back: return B' s, and the velocity part of A' s."""
    return along(scale(0.5 * dt * dt, sp), dt, sv), along(sv, dt, sp)
