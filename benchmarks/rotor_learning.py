"""PPO on rotor commands with and without the shield, in our task and in HoverAviary (50 minutes).

The policies for our task are kept in runs/motors, and used again. Delete that folder to train anew.
"""

import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import mrope_env
from benchmarks.aviaries import aviary, enums
from benchmarks.common import mrope, print_table
from mrope_env.agents import SavedPolicy
from mrope_env.agents.runs import one_torch_thread
from mrope_env.agents.saved import read_notes
from mrope_env.filters import SafeAviary

FOLDER, SEEDS, MISSIONS = Path("runs", "motors"), range(3), 1000
TASK = {"preset": "navigate", "n_drones": 4, "action": "motors"}
PENALTY = 50  # with no shield: as much as 2 s of flight straight at the goal earns
HOVER_STEPS = {"rpm": 200_000, "one_d_rpm": 60_000}


def fly_to_goals(
    policy: SavedPolicy, mode: str | None, count: int = MISSIONS, action: str = "motors"
) -> tuple[float, int]:
    """Return the share of drones that end at their goals in unseen missions, and the crashes."""
    env = mrope_env.vector_env(count, mode, workers=1, **TASK | {"action": action})
    observations, flying, arrived, crashes = env.reset(seed=0)[0], np.ones(count, bool), 0, 0
    while flying.any():
        actions = policy(dict(enumerate(observations.reshape(4 * count, -1))))
        observations, _, crashed, over, infos = env.step(
            np.reshape([*actions.values()], (-1, 4, 4))
        )
        arrived += (infos["target_distance"][flying & over] <= env.config.goal_radius).sum()
        crashes, flying = crashes + (flying & crashed).sum(), flying & ~crashed & ~over
    return arrived / (4 * count), crashes


def to_goals(mode: str, seed: int) -> tuple:
    """Train with the defaults of ``mrope train`` on one core, and fly shielded and bare."""
    folder = FOLDER / f"{mode}-{seed}"
    options: list[Any] = ["--resume", folder]
    if not (folder / "policy.zip").exists():
        options = ["--mode", mode, "--seed", seed, "--out", folder]
        options += [word for pair in TASK.items() for word in ("--set", "{}={}".format(*pair))]
        options += ["--set", f"reward.collision={PENALTY}"] * (mode == "none")
    mrope("train", *options, "--workers", 1)
    run, policy = read_notes(folder / "policy.zip")["training"], SavedPolicy(folder / "policy.zip")
    with one_torch_thread():
        flights = [fly_to_goals(policy, flown_in) for flown_in in ("avoid", None)]
    flown = [cell for share, crashes in flights for cell in (f"{share:.1%}", crashes)]
    return mode, seed, f"{run['collisions']:,}", *flown


def hover(action: str, shielded: bool, seed: int) -> tuple:
    """Train stable-baselines3's default PPO, as the library's own example does."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    stock = aviary("HoverAviary", act=enums.ActionType(action))
    env = Monitor(SafeAviary(stock) if shielded else stock)
    with one_torch_thread():
        model = PPO("MlpPolicy", env, seed=seed, device="cpu").learn(HOVER_STEPS[action])
        touches, (score, _) = stock.touches, evaluate_policy(model, env, 1)
    env.close()
    return f"`{action}`", "`SafeAviary`" if shielded else "bare", seed, f"{score:.0f}", touches


def main() -> None:
    """Train two policies at a time."""
    with ProcessPoolExecutor(2) as pool:
        cases = itertools.product(("avoid", "none"), SEEDS)
        rows = list(pool.map(to_goals, *zip(*cases, strict=True)))
        flown = "arrive, shielded", "missions that crash", "arrive, bare", "missions that crash"
        print_table(("filter", "seed", "crashes in training", *flown), rows)
        cases = itertools.product(HOVER_STEPS, (True, False), SEEDS)
        rows = list(pool.map(hover, *zip(*cases, strict=True)))
    print_table(("action", "trained", "seed", "return", "ticks with a contact in training"), rows)
