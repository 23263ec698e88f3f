"""``mrope scenario``."""

import json
import re
import textwrap
from collections.abc import Iterator

import typer
from pydantic import BaseModel

from mrope_env.cli import options
from mrope_env.cli.output import print_result
from mrope_env.config.layers import SCENARIO_VERSION
from mrope_env.config.scenario import Config
from mrope_env.config.task import FUNCTIONS

_WIDTH = 100
_EXAMPLES = {  # shown, commented out, for the settings that are unset by default
    "map": "room.yaml",
    "forest": "stand.csv",
    "target_path": "waypoints.csv",
    "start_positions": "starts.csv",
    "goals": "goals.csv",
    "arena": [9.0, 4.0],
    "tree_height": 4.0,
    "floor": 0.0,
    "ceiling": 2.5,
    "sensing_range": 2.5,
    "mover_range": 6.0,
    "ellipse_bound": 1.5,
    "max_cycles": 1000,
    "render_mode": "rgb_array",
    "target_speed": [0.1, 0.8],
    "tree_pitch": [1.5, 2.0],
    "tree_radius": [0.1, 0.2],
    "disturbance": [0.0, 0.5],
    "latency": [0.01, 0.04],
    "mass_error": [-0.1, 0.1],
}


def _comment(description: str) -> Iterator[str]:
    """Yield a description as TOML comments. Each paragraph or item of a list starts a new line."""
    for paragraph in re.split(r"\n\n|\n(?=- )", description.replace("``", "`")):
        yield textwrap.fill(
            " ".join(paragraph.split()),
            _WIDTH,
            initial_indent="# ",
            subsequent_indent="#   " if paragraph.startswith("- ") else "# ",
            break_on_hyphens=False,
        )


def _lines(settings: BaseModel) -> Iterator[str]:
    """Yield TOML with each field's description: the mission, the filter, and then the tables."""
    fields, values = type(settings).model_fields, dict(settings)
    order = sorted(fields, key=lambda name: isinstance(values[name], BaseModel))
    for name in (name for name in order if name not in FUNCTIONS):
        yield ""
        yield from _comment(fields[name].description or "")
        if isinstance(values[name], BaseModel):
            yield f"[{name}]"
            yield from _lines(values[name])
        elif values[name] is None:
            yield f"# {name} = {json.dumps(_EXAMPLES[name])}"
        elif fields[name].default_factory:  # commented out, so that it is still derived
            yield f"# {name} = {values[name]}"
        else:
            yield f"{name} = {json.dumps(values[name])}"


def scenario(preset: options.Preset = None, as_json: options.Json = False) -> None:
    """Print a scenario file with every setting, its meaning and its value.

    Save the output as a .toml file, edit it, and pass it to other commands with --scenario.
    """
    config = Config(preset=preset or "default")
    if as_json:
        print_result({"version": SCENARIO_VERSION, **config.model_dump()}, as_json)
        return
    typer.echo("# A MRoPE scenario. Every key is optional. Relative paths start from this file.")
    typer.echo("\n".join([f"version = {SCENARIO_VERSION}", *_lines(config)]))
