"""Put the filter on a stock VelocityAviary of gym-pybullet-drones, in three dimensions.

The aviary takes velocity commands. The part marked as glue turns each action into an acceleration
for GuardedReference, and turns the safe setpoint back into an action. The rest of the script sends
three drones to the same point, without and with the filter, and prints their least clearance.
"""

import numpy as np
from gym_pybullet_drones.envs.VelocityAviary import VelocityAviary

from mrope_env.filters import GuardedReference

RATE = 48  # (Hz)

# glue: an action is a direction, and a speed in units of 0.25 m/s. The PID lags by about 0.15 s.
LIMITS = {"dt": 1 / RATE, "max_speed": 0.13, "max_acceleration": 0.3, "tracking_margin": 0.03}
guarded = GuardedReference(delay=0.15, drone_radius=0.062, floor=0.0, downwash=2.5, **LIMITS)


def restart(states):
    guarded.reset(states[:, :3], states[:, 10:13], recover=True)


def safe(states, actions):
    p, v, directions = states[:, :3], states[:, 10:13], actions[:, :3]
    lengths = np.linalg.norm(directions, axis=1)[:, None].clip(1e-9)
    wanted = 0.25 * abs(actions[:, 3:]) * directions / lengths
    result = guarded.step(p, v, 3 * (wanted - v))
    # Command the reference's velocity, plus a pull towards where the reference was 0.15 s ago.
    command = result.velocities + 2 * (result.positions - 0.15 * result.velocities - p)
    return np.column_stack([command, (np.linalg.norm(command, axis=1) / 0.25).clip(max=1)])


# end of glue


def fly(env, aim, seconds, filtered):
    """Fly towards ``aim(positions)``. Return the positions (K, N, 3)."""
    states, _ = env.reset()
    restart(states)
    path = [states[:, :3]]
    for _ in range(round(seconds * RATE)):
        offsets = aim(states[:, :3]) - states[:, :3]
        speeds = (4 * np.linalg.norm(offsets, axis=1)).clip(max=1)
        actions = np.column_stack([offsets, speeds])
        states, *_ = env.step(safe(states, actions) if filtered else actions)
        path.append(states[:, :3])
    return np.array(path)


if __name__ == "__main__":
    env = VelocityAviary(num_drones=3, ctrl_freq=RATE)
    for name in ("bare", "filtered"):
        path = fly(env, lambda p: np.array([0.15, 0.15, 0.4]), 4.0, name == "filtered")
        apart = np.linalg.norm(path - np.roll(path, 1, axis=1), axis=2).min()
        print(f"{name}: at least {apart - 0.124:.3f} m between rims")
    env.close()
