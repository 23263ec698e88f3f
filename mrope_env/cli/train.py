"""``mrope train``."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Context, Option

from mrope_env.agents import runs
from mrope_env.cli import options
from mrope_env.cli.output import output_folder, print_result, progress_bar, say
from mrope_env.config import make_config
from mrope_env.files.text import claimed
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice
from mrope_env.simulation.simulation import choose_filter


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Catch the first Ctrl-C or SIGTERM, so that training can save its checkpoint and stop."""
    caught: list[int] = []

    def note(number: int, _: object) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _trainer(of_benchmarl: bool) -> Any:
    """Return the module that trains, which is slow to import and needs its library."""
    return import_module(f"mrope_env.agents.{'mappo' if of_benchmarl else 'training'}")


def train(
    context: Context,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    physics: options.Physics = None,
    map: options.Map = None,
    forest: options.Forest = None,
    n_drones: options.Drones = None,
    changes: options.Changes = None,
    algorithm: Annotated[
        str,
        Option(
            "--algorithm",
            "--algo",
            help="ppo or sac from stable-baselines3 (the rl extra), or mappo from BenchMARL (the "
            "benchmarl extra).",
        ),
    ] = "ppo",
    steps: Annotated[
        int | None,
        Option(
            min=1,
            help="How long to train, in drone-steps: one step of a world with five drones counts "
            "as five. By default 6 million for PPO (15 million if it commands the rotors), 1 "
            "million for SAC, and 3 million for MAPPO.",
        ),
    ] = None,
    n_envs: Annotated[
        int | None,
        Option(min=1, help="The number of worlds in the batch. By default 64, or 8 for SAC."),
    ] = None,
    workers: options.Workers = None,
    mode: options.Mode = "auto",
    intervention_penalty: Annotated[
        float | None,
        Option(
            min=0.0,
            help="This number times the filter's intervention is subtracted from the reward. By "
            "default 0.05, or 0.2 if the policy commands the rotors.",
        ),
    ] = None,
    randomize: Annotated[
        bool,
        Option(
            help="Vary the trees, the target's speed and the gusts from episode to episode. The "
            "five tasks and maps are not affected."
        ),
    ] = True,
    seed: Annotated[
        int, Option(min=0, max=2**32 - 1, help="The seed of the missions and of the network.")
    ] = 0,
    out: options.Out = None,
    resume: Annotated[
        Path | None,
        Option(
            help="Continue the run in this folder, with the settings that it began with. --steps "
            "sets a new total."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Train one policy for all drones, behind the filter.

    The output folder receives the policy, which is saved every 30 seconds and at the end, and the
    learning curve as a picture, a CSV file and TensorBoard logs. Ctrl-C saves the policy and stops,
    and --resume continues from there.
    """
    config = make_config(scenario, **options.given_settings(context))
    choice = choose_filter(config, mode, "fast", "shared")
    if resume is not None:
        options.say_unused(context, "with --resume", but=("resume", "steps", "workers", "as_json"))
        if not resume.exists():
            raise InputError(f"There is no '{resume}' to resume. Give the folder of a run.")
        checkpoint = runs.checkpoint_in(resume)
        of_benchmarl = runs.is_of_benchmarl(checkpoint)
        folder = runs.folder_of(checkpoint)
        trainer = _trainer(of_benchmarl)
        context.with_resource(claimed(folder))
        run = trainer.resumed(checkpoint)
        run.total_steps = steps or run.total_steps
        if steps and steps < run.steps:
            say(f"Warning: it has {run.steps:,} steps already, so --steps adds none.")
    else:
        algorithm = algorithm.lower()
        check_choice("algorithm", algorithm, runs.DEFAULT_STEPS)
        of_benchmarl = algorithm == "mappo"
        trainer, folder = _trainer(of_benchmarl), output_folder(out, "train")
        context.with_resource(claimed(folder))
        checkpoint = runs.checkpoint_in(folder)
        if checkpoint.exists():
            raise InputError(
                f"'{checkpoint}' exists. Go on with --resume, or choose another --out."
            )
        if intervention_penalty is None:
            intervention_penalty = runs.default_penalty(config)
        run = runs.Run(
            algorithm=algorithm,
            total_steps=steps or runs.default_steps(algorithm, config),
            n_worlds=n_envs or runs.DEFAULT_WORLDS[algorithm],
            mode=choice.mode if choice else mode,
            seed=seed,
            intervention_penalty=intervention_penalty,
            # A map turns give_way on by default. If that were stored, it would count as the user's
            # own choice, and the modes that do not support it would be refused.
            config=(runs.randomized(config) if randomize else config).model_dump(
                exclude={"give_way"} - config.model_fields_set
            ),
        )
    with _caught_signals() as caught, progress_bar("Training", as_json) as bar:

        def go_on(run: runs.Run) -> bool:
            bar(min(run.steps, run.total_steps), run.total_steps)
            return not caught

        if run.steps < run.total_steps:
            trainer.train(run, checkpoint, workers, go_on)
    from mrope_env.rendering.learning_curve import save_learning_curve

    curve, table = folder / "learning_curve.png", folder / "learning_curve.csv"
    runs.write_curve(run.curve, table)
    save_learning_curve(run.curve, curve)
    result = {
        "steps": run.steps,
        "collisions": run.collisions,
        "seconds": run.seconds,
        "final_reward": run.curve[-1]["reward"] if run.curve else None,
        "interrupted": bool(caught),
        "model": str(runs.checkpoint_in(folder) if of_benchmarl else checkpoint),
        "learning_curve": str(curve),
        "csv": str(table),
    }
    print_result(result, as_json)
    if caught:
        say(f"Stopped, with the checkpoint kept. To go on, pass --resume '{folder}'.")
        raise typer.Exit(128 + caught[0])
