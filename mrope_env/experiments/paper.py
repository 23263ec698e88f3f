"""The simulated experiments of Rosetti, Pichierri, Cappello, Schiano and Notarstefano."""

from dataclasses import replace

from mrope_env.experiments.campaign import Cell, Plan, Study, axis, cross


def _filter(label: str, **settings: object) -> Cell:
    return Cell({"filter": label}, settings)


_PAPER = _filter("paper", mode="paper", preset="paper_monte_carlo")
_PAPER_CLARABEL = _filter("paper, Clarabel", **_PAPER.settings, solver="clarabel")
_CENTRALIZED = _filter("centralized, Clarabel", mode="centralized", preset="paper_monte_carlo")
_CERTIFIED = _filter("certified", mode="certified")
MISSION = {"mode": "paper", "preset": "paper_sim", "compression": "consensus"}


def paper_plan(
    quick: bool, trials: int | None, baseline_trials: int | None, first_seed: int
) -> Plan:
    """Return all the experiments, in ``paper`` mode and in ``certified`` mode."""
    full, few = trials or (2 if quick else 50), 1 if quick else 3
    slow = [Cell({}, {"target_speed": 0.08})]
    # Timings come from 200 steps at 0.21 m/s, which end well inside the forest.
    brief = [Cell({}, {"target_speed": 0.21} | ({} if quick else {"max_cycles": 200}))]
    sizes = axis("n_drones", [4] if quick else [4, 6, 8])
    densities = axis("n_trees", [4, 100] if quick else [4, 16, 32, 64, 100])
    speeds = axis("target_speed", [0.21, 0.5] if quick else [0.08, 0.15, 0.21, 0.3, 0.5, 0.8])
    missions = [_filter("paper", **MISSION), _filter("certified", compression="consensus")]
    studies = [
        Study(
            "mission",
            cross(missions, slow),
            full,
            caption="5 drones and 16 trees at 0.08 m/s, with the ellipse consensus. Published: the "
            "tracking error stays under 0.8 m.",
        ),
        Study(
            "speed",
            cross([_PAPER, _CERTIFIED], speeds),
            full,
            caption="Success against the target's speed. Published: near 100% up to 0.21 m/s, and "
            "falling beyond.",
        ),
        Study(
            "density_time",
            cross(
                [_PAPER_CLARABEL, _PAPER, _CERTIFIED],
                densities,
                brief,
                [Cell({}, {"tree_sites": 100})],
            ),
            few,
            timed=True,
            caption="Filter time against the trees in the area that holds 100. Published: about "
            "constant, with a mean of 6 ms at 16 trees.",
        ),
        Study(
            "team_time",
            cross([_CENTRALIZED, _PAPER_CLARABEL, _PAPER, _CERTIFIED], sizes, brief),
            few,
            timed=True,
            caption="Filter time on one computer against the team's size. Published, for 8 drones: "
            "nearly 400 ms centralized, and under 40 ms distributed.",
        ),
        Study(
            "team",
            cross(
                [_PAPER, _CERTIFIED, replace(_CENTRALIZED, most_trials=baseline_trials or full)],
                sizes,
                slow,
            ),
            full,
            caption="Tracking error against the team's size at 0.08 m/s. Published: about 0.1 m "
            "distributed, and about 0.5 m centralized.",
        ),
    ]
    return Plan("paper", {"max_cycles": 12} if quick else {}, studies, first_seed)
