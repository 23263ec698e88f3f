"""Filter drones in a stock CtrlAviary with its stock PID: four of them aim at the same point.

The filter acts on a reference, and the PID tracks that reference. The PID lags more than this
project's controller, so the limits are gentler and the margin is wider.
"""

import numpy as np
from gym_pybullet_drones.control.DSLPIDControl import DSLPIDControl
from gym_pybullet_drones.envs.CtrlAviary import CtrlAviary
from gym_pybullet_drones.utils.enums import DroneModel
from scipy.spatial.distance import pdist

from mrope_env.filters import SafetyFilter

DT, RATE, HEIGHT = 0.1, 120, 1.0
positions = np.array([[1.5, 0.1], [-1.5, 0.0], [0.0, 1.5], [0.1, -1.5]])
velocities = np.zeros_like(positions)

starts = np.column_stack([positions, np.full(4, HEIGHT)])
aviary = CtrlAviary(num_drones=4, initial_xyzs=starts, ctrl_freq=RATE)
controllers = [DSLPIDControl(DroneModel.CF2X) for _ in range(4)]
states, _ = aviary.reset()

safety = SafetyFilter(mode="guard", dt=DT, max_speed=0.6, max_acceleration=0.6, tracking_margin=0.1)
safety.reset(positions, velocities)
closest, reported = np.inf, 0
for _ in range(60):
    wishes = np.clip(-positions, -0.6, 0.6)
    result = safety.step(positions, velocities, wishes, measured_positions=states[:, :2])
    reported += np.count_nonzero(result.status)
    for _ in range(round(DT * RATE)):
        positions = positions + velocities / RATE + result.accelerations / (2 * RATE**2)
        velocities = velocities + result.accelerations / RATE
        speeds = [
            pid.computeControlFromState(1 / RATE, state, np.r_[p, HEIGHT], target_vel=np.r_[v, 0])[
                0
            ]
            for pid, state, p, v in zip(controllers, states, positions, velocities, strict=True)
        ]
        states, *_ = aviary.step(np.array(speeds))
        closest = min(closest, pdist(states[:, :2]).min())
aviary.close()
print(f"closest approach {closest:.2f} m, {reported} warnings from the filter")
