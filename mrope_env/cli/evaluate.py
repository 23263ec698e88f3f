"""``mrope evaluate``."""

from contextlib import closing
from dataclasses import asdict
from typing import Annotated, Any

from typer import Context, Option

from mrope_env.agents.loading import load_policy
from mrope_env.cli import options
from mrope_env.cli.output import make_table, print_result, progress_bar
from mrope_env.config import make_config
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.experiments.flight import fly_mission, mode_of, with_filter

_TITLES = ("policy", "success", "collisions", "return", "mean error (m)", "intervention")
_POLICIES_HELP = (
    f"{options.POLICY_HELP} Repeat the option to compare several. By default tracker and random."
)


def evaluate(
    context: Context,
    policies: Annotated[list[str] | None, Option("--policy", help=_POLICIES_HELP)] = None,
    episodes: Annotated[int, Option(min=1, help="How many missions each policy flies.")] = 20,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    physics: options.Physics = None,
    map: options.Map = None,
    forest: options.Forest = None,
    n_drones: options.Drones = None,
    target_speed: options.TargetSpeed = None,
    max_cycles: options.MaxCycles = None,
    changes: options.Changes = None,
    mode: options.Mode = "auto",
    compression: options.Compression = "shared",
    seed: Annotated[
        int, Option(min=0, help="The seed of the first mission. The next ones count up from it.")
    ] = 0,
    as_json: options.Json = False,
) -> None:
    """Compare policies on the same missions.

    The table gives each policy's success rate, collisions, mean return, mean tracking error, and
    the mean size of the filter's intervention. Brackets hold 95% confidence intervals.
    """
    from mrope_env.experiments.statistics import success_rate, summarize, with_interval

    config = make_config(scenario, **options.given_settings(context))
    names = policies or ["tracker", "random"]
    results: list[dict[str, Any]] = []
    with closing(with_filter(SwarmEnv(config), mode, compression=compression)) as env:
        pilots, mode = [load_policy(name, env) for name in names], mode_of(env)
        options.say_unplanned(context, mode)
        with progress_bar("Flying", as_json) as bar:
            for name, pilot in zip(names, pilots, strict=True):
                reports = []
                for episode in range(episodes):
                    reports.append(asdict(fly_mission(env, pilot, seed + episode)))
                    bar(len(results) * episodes + episode + 1, len(names) * episodes)
                results.append({"policy": name, **summarize(reports)})
    rows = [
        (
            result["policy"],
            success_rate(result),
            result["collisions"],
            with_interval(result, "episode_return", ".1f"),
            with_interval(result, "mean_tracking_error", ".3f"),
            result["mean_intervention"],
        )
        for result in results
    ]
    whole = {"mode": mode, "physics": config.physics, "first_seed": seed, "policies": results}
    print_result(whole, as_json, make_table(_TITLES, rows))
