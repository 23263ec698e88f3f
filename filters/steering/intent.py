"""Converting between wished accelerations and velocities.

The steering does not know a drone's goal. It assumes that the policy is a velocity controller, and
infers the velocity that the policy seeks from the wish: v + T wish, with T the response time.
"""

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.vectors import Vec, along, scale, shortened, sub
from mrope_env.filters.settings import Limits


@inner
def _response(limits: Limits) -> float:
    """Return the assumed response time T (s) of a policy: half of tau, and at least one step."""
    return max(0.5 * limits.tau, limits.dt)


@inner
def sought_velocity(velocity: Vec, wish: Vec, limits: Limits) -> Vec:
    """Return the velocity (m/s) that a wished acceleration is heading for."""
    return along(velocity, _response(limits), wish)


@inner
def intended_velocity(velocity: Vec, wish: Vec, limits: Limits) -> Vec:
    """Return the sought velocity (m/s), shortened to the speed limit."""
    return shortened(sought_velocity(velocity, wish, limits), limits.max_speed)


@inner
def drive(velocity: Vec, wanted: Vec, limits: Limits) -> Vec:
    """Return the acceleration (m/s^2) that heads for a velocity, within the limit."""
    return shortened(scale(1.0 / _response(limits), sub(wanted, velocity)), limits.max_acceleration)
