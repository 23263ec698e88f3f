"""``mrope export``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from mrope_env.agents.runs import checkpoint_in, folder_of, is_of_benchmarl
from mrope_env.agents.saved import read_notes, scenario_in
from mrope_env.cli import options
from mrope_env.cli.output import print_result
from mrope_env.filters.core.errors import InputError

_MODEL_HELP = (
    "A run's folder, a stable-baselines3 .zip, or a BenchMARL checkpoint. "
    "These are pickles: load only one that you trust."
)


def export(
    context: Context,
    model: Annotated[Path, Argument(help=_MODEL_HELP)],
    out: Annotated[
        Path | None,
        Option(
            help="The .onnx file to write, which must not exist yet. By default it is policy.onnx "
            "in the run's folder, or for a .zip file, the same name with .onnx."
        ),
    ] = None,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    changes: options.Changes = None,
    as_json: options.Json = False,
) -> None:
    """Convert a trained policy to an ONNX file.

    The --policy option of run, evaluate, campaign and fly takes that file, and then needs no torch.
    Exporting needs the export extra. Give --scenario, --preset or --set only for a model that does
    not record its scenario, such as a file from model.save.
    """
    checkpoint = checkpoint_in(model)
    if not checkpoint.is_file():
        raise InputError(
            f"There is no trained policy at '{model}'. Give a run's folder, or its checkpoint. "
            "BenchMARL writes one only with checkpoint_at_end or checkpoint_interval."
        )
    of_benchmarl = is_of_benchmarl(checkpoint)
    if out is None:
        named = folder_of(checkpoint) / "policy" if of_benchmarl else checkpoint
        out = named.with_suffix(".onnx")
    if out.exists():
        raise InputError(f"'{out}' holds an earlier policy. Delete it, or choose another --out.")
    notes = {} if of_benchmarl else read_notes(checkpoint)
    if of_benchmarl or scenario_in(notes) or "observation" in notes.get("meaning", {}):
        options.say_unused(
            context, "on a policy that holds its scenario", "scenario", "preset", "changes"
        )
    from mrope_env.agents import actors
    from mrope_env.agents.export import write_onnx

    if of_benchmarl:
        actor = actors.benchmarl_actor(checkpoint)
    else:
        actor = actors.sb3_actor(checkpoint, scenario, options.given_settings(context))
    write_onnx(actor.module, out, *actor[1:])
    headline = {
        name: actor.meaning.get(name) for name in ("action", "dimensions", "dt", "n_drones")
    }
    print_result({"model": str(out), **(actor.meaning if as_json else headline)}, as_json)
