"""Use the filter on plain arrays: six drones swap places across a circle with a tree inside.

The drones here are exact double integrators, which SafetyFilter requires. For drones with lag,
delay, drag or noise, use GuardedReference instead.
"""

import numpy as np
from scipy.spatial.distance import pdist

from mrope_env.filters import SafetyFilter

DT = 0.1
angles = np.linspace(0.0, 2.0 * np.pi, 6, endpoint=False)
positions = 2.0 * np.column_stack([np.cos(angles), np.sin(angles)])
velocities, goals = np.zeros_like(positions), -positions

safety = SafetyFilter(mode="avoid", dt=DT)
safety.reset(positions, velocities, trees=[[0.0, 0.0, 0.3]])  # x, y and radius (m)
closest = np.inf
for _ in range(150):
    wishes = goals - positions - 2.0 * velocities  # the policy, which avoids nothing
    accelerations = safety.step(positions, velocities, wishes).accelerations
    positions = positions + DT * velocities + DT**2 / 2 * accelerations
    velocities = velocities + DT * accelerations
    closest = min(closest, pdist(positions).min())

arrived = (np.linalg.norm(goals - positions, axis=1) < 0.05).sum()
print(f"closest approach {closest:.2f} m, {arrived} of 6 arrived")
