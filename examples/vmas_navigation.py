"""Put the filter on a batch of VMAS's navigation worlds: pip install vmas.

The part marked as glue filters all the worlds in one call to GuardedReference. The rest of the
script sends three agents to the middle of their team, without and with the filter, and prints their
least clearance.
"""

import numpy as np
import torch
import vmas

from mrope_env.filters import GuardedReference

# glue: an action is a force of up to 1 N on 1 kg. Drag adds -2.5 v, so the limits must be low.
LIMITS = {"max_speed": 0.25, "max_acceleration": 0.3, "tracking_margin": 0.02}
guarded = GuardedReference(drone_radius=0.1, safety_margin=0.005, **LIMITS)


def state(env):
    rows = [torch.stack([agent.state.pos, agent.state.vel]) for agent in env.agents]
    return torch.stack(rows, dim=2).numpy()  # positions and velocities, each (worlds, agents, 2)


def safe(env, forces):
    p, v = state(env)
    accelerations = guarded.step(p, v, forces - 2.5 * v).accelerations
    return (accelerations + 2.5 * v).clip(-1, 1)


def restart(env, worlds=None):
    """Call this after ``env.reset()``, or with ``worlds=[k]`` after ``env.reset_at(k)``."""
    guarded.reset(*state(env), worlds=worlds, recover=True)


# end of glue


def fly(env, aim, steps, filtered):
    """Fly towards ``aim(positions, goals)``. Return the positions (K, W, N, 2) and the goals."""
    env.reset()
    restart(env)
    goals = torch.stack([agent.goal.state.pos for agent in env.agents], dim=1).numpy()
    path = [state(env)[0]]
    for _ in range(steps):
        p, v = state(env)
        forces = 4 * (aim(p, goals) - p) - 2 * v
        forces /= np.abs(forces).max(axis=2, keepdims=True).clip(min=1)
        forces = safe(env, forces) if filtered else forces
        env.step(list(torch.tensor(forces, dtype=torch.float32).unbind(1)))
        path.append(state(env)[0])
    return np.array(path), goals


if __name__ == "__main__":
    env = vmas.make_env("navigation", num_envs=16, n_agents=3, device="cpu", seed=0)
    for name in ("bare", "filtered"):
        path, _ = fly(env, lambda p, _: p.mean(axis=1, keepdims=True), 80, name == "filtered")
        apart = np.linalg.norm(path - np.roll(path, 1, axis=2), axis=3).min()
        print(f"{name}: at least {apart - 0.2:.2f} m between rims")
