"""Named scenarios: the five tasks, our lab, and the runs of the paper.

The paper is by Rosetti, Pichierri, Cappello, Schiano and Notarstefano.
"""

from typing import Any

# The published controller aims at rest, and its optimiser has no spacing term. One iteration
# per step falls behind the target, so these use the default of ten (see docs/paper.md).
_PUBLISHED_TRACKER = {"step_size": 1e-3, "anticipate": False, "gamma_spacing": 0.0}
_SIMULATION_OPTIMISER = {"gamma_standoff": 1.0, "gamma_centroid": 40.0, "gamma_measured": 10.0}
_HARDWARE_OPTIMISER = {"gamma_standoff": 10.0, "gamma_centroid": 1.0, "gamma_measured": 0.1}
_SIMULATION_GAINS = {"kp": 0.4, "kv": 1.5, "ki": 0.01}
_HARDWARE_GAINS = {"kp": 3.75, "kv": 4.0, "ki": 0.3}

# The paper gives none of these values. Its hard problem is infeasible less often with a tiny safety
# margin, and with a small ellipse, whose edge moves less when a tree comes into range.
_UNPRINTED = {"safety_margin": 0.001, "ellipse_bound": 1.1, "max_slack": 0.2}

_SIMULATION = {
    **_UNPRINTED,
    "target_speed": 0.08,
    "max_speed": 1.5,
    "sensing_range": 1.0,
    "standoff": 0.4,
    "planned_neighbours": 8,
}

_WINDING = {"stand": "natural", "target_route": "winding", "target_speed": 0.8}
TASKS: dict[str, dict[str, Any]] = {
    "winding": _WINDING,
    "evasive": {
        "stand": "natural",
        "target_route": "evasive",
        "target_speed": 0.8,
        "target_knowledge": "estimated",
        "max_cycles": 300,
        "max_tracking_error": 1.5,  # the view range: the target may hide, but not get away
        # With the default scales, the reward is almost flat for a team that has fallen behind.
        "reward": {
            "centroid_scale": 0.6,
            "standoff": 0.4,
            "standoff_scale": 1.0,
            "spread": 0.1,
            "sight": 0.1,
        },
    },
    "crowd": _WINDING | {"target_speed": 0.4, "n_walkers": 8},
    "navigate": {"stand": "natural", "objective": "navigate", "max_cycles": 250},
    "room": {
        "stand": "room",
        "objective": "navigate",
        "dimensions": 3,
        "n_drones": 8,
        "arena": (10.0, 10.0),
        "ceiling": 3.0,
        "max_acceleration": 1.0,  # with more, a real Crazyflie's margin would not pass the window
        "max_cycles": 400,
    },
}

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    **TASKS,
    # The dynamics, period and limits of ``hardware.PAPER_ARENA``, and so its margin too.
    "lab": {
        "physics": "crazyflie",
        "n_drones": 4,
        "dt": 0.14,
        "horizon": 30,
        "arena": (9.0, 4.0),
        "n_trees": 4,
        "tree_pitch": 2.0,
        "target_speed": 0.2,
        "randomize": {"latency": (0.01, 0.04), "mass_error": (-0.1, 0.1)},
    },
    "paper_sim": {
        **_SIMULATION,
        "tracker": _PUBLISHED_TRACKER | _SIMULATION_OPTIMISER | _SIMULATION_GAINS,
    },
    "paper_monte_carlo": {
        **_SIMULATION,
        "tracker": _PUBLISHED_TRACKER | _SIMULATION_OPTIMISER | _HARDWARE_GAINS,
    },
    "paper_hardware": {
        **_UNPRINTED,
        "n_drones": 4,
        "n_trees": 4,
        "arena": (9.0, 4.0),
        "dt": 0.14,
        "target_speed": 0.08,
        "sensing_range": 0.8,
        "standoff": 0.5,
        "horizon": 30,
        "rho_input": 64.0,
        "rho_effort": 1e-3,
        "rho_slack": 75.0,
        "tracker": _PUBLISHED_TRACKER | _HARDWARE_OPTIMISER | _HARDWARE_GAINS,
    },
}
