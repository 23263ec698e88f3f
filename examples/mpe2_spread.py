"""Put the filter on MPE2's simple_spread, a PettingZoo environment: pip install mpe2.

The part marked as glue is all that the filter needs. It is an Adapter, which says how to read an
agent's state and how to convert between actions and accelerations. The rest of the script makes
three agents ram each other, without and with the filter, and prints their least clearance.
"""

import numpy as np
from mpe2 import simple_spread_v4

from mrope_env.filters import Adapter, FilterSettings, SafetyFilterWrapper, check_adapter


# glue: an action is (nothing, left, right, down, up), in units of 5 m/s^2. Drag adds -2.5 v.
def state(env, agent):
    body = env.unwrapped.world.agents[env.possible_agents.index(agent)]
    return body.state.p_pos, body.state.p_vel


def to_action(acceleration, velocity, action=None):
    x, y = (acceleration + 2.5 * velocity) / 5
    return np.clip([0, -x, x, -y, y], 0, 1).astype(np.float32)


ADAPTER = Adapter(
    state=state,
    to_acceleration=lambda action, v: 5 * (action[[2, 4]] - action[[1, 3]]) - 2.5 * v,
    to_action=to_action,
    settings=FilterSettings(drone_radius=0.15, tracking_margin=0.03, safety_margin=0.01),
    delay=0.05,  # MPE2's positions follow its velocities half a step late
)
# end of glue


def fly(env, seed, aim):
    """Fly towards ``aim(positions, landmarks)``. Return the positions (K, N, 2) and landmarks."""
    env.reset(seed=seed)
    landmarks = np.array([mark.state.p_pos for mark in env.unwrapped.world.landmarks])
    path = []
    while True:
        p, v = np.array([state(env, agent) for agent in env.possible_agents]).swapaxes(0, 1)
        path.append(p)
        if not env.agents:
            return np.array(path), landmarks
        wishes = 6 * (aim(p, landmarks) - p) - 4 * v
        env.step({agent: to_action(wishes[k], v[k]) for k, agent in enumerate(env.agents)})


if __name__ == "__main__":
    bare = simple_spread_v4.parallel_env(N=3, max_cycles=80, continuous_actions=True)
    check_adapter(bare, ADAPTER)
    for name, env in (("bare", bare), ("filtered", SafetyFilterWrapper(bare, adapter=ADAPTER))):
        # Each agent aims far beyond the middle of the team, so they meet there at speed.
        path, _ = fly(env, 0, lambda p, _: p + 9 * (p.mean(axis=0) - p))
        apart = np.linalg.norm(path - np.roll(path, 1, axis=1), axis=2).min()
        print(f"{name}: at least {apart - 0.3:.2f} m between rims")
