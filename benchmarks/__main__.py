"""``python -m benchmarks [name ...]``. No name runs the timings, and ``all`` everything."""

import importlib
import sys

TIMINGS = (
    "solvers",
    "steps",
    "throughput",
    "extensions",
    "dimensions",
    "rotor_speed",
    "layer",
    "scaling",
    "large_maps",
    "startup",
    "learning_speed",
)
CAMPAIGNS = (
    "safety",
    "hostile",
    "space",
    "shield",
    "aviaries",
    "any_order",
    "swaps",
    "crowds",
    "walkers",
    "plants",
    "outside",
    "replays",
    "margins",
    "fleets",
    "lab",
    "faults",
    "missions",
    "teams",
    "consensus",
    "streaming",
    "swarm",
    "training",
    "baselines",
    "mappo",
    "rotor_learning",
    "limits",
)

names = sys.argv[1:] or TIMINGS
for name in TIMINGS + CAMPAIGNS if names == ["all"] else names:
    if name not in TIMINGS + CAMPAIGNS:
        sys.exit(f"Unknown benchmark '{name}'. Choose from: all, {', '.join(TIMINGS + CAMPAIGNS)}.")
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"## {name}: {module.__doc__}\n", flush=True)
    module.main()
