"""Put the shield in front of the motors of PyFlyt's quadrotor.

Three drones fly on random throttles, first without the shield and then with it. The code between
the two "glue" comments is all that another simulator needs: an airframe, a function that reads
the state, and one that converts between its actions and thrusts in newtons.
"""

import numpy as np
from PyFlyt.core import Aviary
from scipy.spatial.transform import Rotation

from mrope_env.filters import Airframe, Shield

# glue: an action is four throttles. PyFlyt's rotor noise has a mean of 8% in each tick, so its
# rotors turn 22% faster than they are told, and vary by about 5% in thrust.
FULL = 0.5 * 1.216**2  # (N) at a throttle of 1
AIRFRAME = Airframe(
    mass=0.027,
    inertia=(1.4e-5, 1.4e-5, 2.17e-5),
    max_thrust=FULL,
    rotor_positions=0.028 * np.array([[1, -1], [-1, 1], [1, 1], [-1, -1]]),
    torque_ratio=0.025,
    torque_signs=(-1, -1, 1, 1),
    rotor_lag=0.01,
)
shield = Shield(AIRFRAME, dt=1 / 120, drone_radius=0.07, floor=0.0, disturbance=0.5)


def state(env):
    rates, angles, velocities, positions = np.stack(env.all_states, axis=1)
    turn = Rotation.from_euler("xyz", angles)
    return positions, turn.apply(velocities), turn.as_quat(), rates


def safe(env, throttles):
    return np.sqrt(shield.step(*state(env), FULL * throttles**2).thrusts / FULL)


# end of glue


def fly(shielded, seconds=5.0, seed=1):
    """Fly three drones on random throttles. Return how many steps had a contact."""
    starts, rng = np.array([[0.0, 0, 1], [0.7, 0, 1], [0, 0.7, 1]]), np.random.default_rng(seed)
    env = Aviary(starts, np.zeros((3, 3)), "quadx", seed=seed)
    env.set_mode(-1)  # the setpoint is the throttles
    shield.reset(*state(env), thrusts=np.zeros((3, 4)))
    contacts = 0
    for _ in range(round(120 * seconds)):
        throttles = rng.uniform(0.0, 0.5, (3, 4))
        env.set_all_setpoints(safe(env, throttles) if shielded else throttles)
        env.step()
        contacts += env.contact_array.any()
    env.disconnect()
    return contacts


if __name__ == "__main__":
    for name in ("bare", "shielded"):
        print(f"{name}: {fly(name == 'shielded')} steps with a contact")
