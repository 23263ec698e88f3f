"""The options that several commands share."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import yaml
from typer import Context, Option

from mrope_env.cli.output import say
from mrope_env.config.layers import merge
from mrope_env.config.presets import PRESETS
from mrope_env.config.scenario import Config
from mrope_env.config.world import SOURCES
from mrope_env.experiments.campaign import nest
from mrope_env.files.yaml_text import parse_yaml
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.modes import MODES

_FLAGS = ["preset", "physics", "map", "forest", "target_path"]
_FLAGS += ["n_drones", "target_speed", "max_cycles"]
_NO_FILE = ("null", "~", "")
_OF_GENERATED_FORESTS = {
    name for name in Config.model_fields if re.search(r"tree|^stand(_|$)", name)
}

Scenario = Annotated[
    Path | None,
    Option(help="A TOML or YAML file of settings. 'mrope scenario' prints one to start from."),
]
Preset = Annotated[str | None, Option(help=f"A named scenario: {', '.join(PRESETS)}.")]
Physics = Annotated[
    str | None,
    Option(
        help="What moves the drones: point_mass, pybullet, or crazyflie (a model of the real "
        "drone). The default is point_mass, unless the scenario says otherwise."
    ),
]
Map = Annotated[
    Path | None, Option(help="A map to fly in: a ROS, MovingAI, dynobench or Gazebo (SDF) file.")
]
Forest = Annotated[
    Path | None,
    Option(help="A table of tree positions (a stem map). Check it with 'mrope inspect'."),
]
TargetPath = Annotated[
    Path | None, Option(help="The target's waypoints, as a table or a GPX file.")
]
Fleet = Annotated[
    Path | None, Option(help="The file that lists your drones: a fleet file, or a crazyflies.yaml.")
]
Drones = Annotated[int | None, Option(help="The number of drones.")]
TargetSpeed = Annotated[float | None, Option(help="The target's speed (m/s).")]
MaxCycles = Annotated[int | None, Option(help="The most steps that an episode may last.")]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change any setting, as in action=velocity, tracker.kp=6 or forest.unit=cm. May be "
        "repeated.",
    ),
]
POLICY_HELP = (
    "The policy to fly: a built-in one (tracker, random, ram-drone or ram-tree), a training "
    "run's folder, a saved model, an .onnx file, or your own code as module:callable. A "
    "saved model is a pickle, so load only one that you trust."
)
PolicyName = Annotated[str, Option(help=POLICY_HELP)]
Mode = Annotated[
    str,
    Option(
        help="The filter's mode: avoid, certified, guard, paper or centralized. auto picks the "
        "task's own mode, and none turns the filter off."
    ),
]
Solver = Annotated[
    str,
    Option(help="The planner's solver: fast (compiled), or clarabel (the slower CVXPY models)."),
]
Compression = Annotated[
    str,
    Option(
        help="How the planner's ellipses are fitted: shared (once for the team), or consensus (by "
        "each drone, from its neighbours' messages)."
    ),
]
Seed = Annotated[
    int, Option(min=0, help="The seed of the forest, the path, the starts and the noise.")
]
Workers = Annotated[
    int | None, Option(min=1, help="How many cores to use. By default, all that can be kept busy.")
]
Out = Annotated[
    Path | None, Option(help="The folder for the results. By default a new one in runs/.")
]
Viewer = Annotated[
    bool, Option("--viewer", help="Show the flight in the 3D viewer. Needs the viewer extra.")
]
Rrd = Annotated[
    Path | None,
    Option(help="Also save the flight to this .rrd file, for the 3D viewer. Needs no display."),
]
Json = Annotated[
    bool, Option("--json", help="Print the result as one JSON object, with no progress bar.")
]


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    """Split ``key=value``."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} takes KEY=VALUE, such as target_speed=0.5; got '{text}'.")
    return key.strip(), value


def _takes_names(key: str, text: str) -> bool:
    """Say whether a value is a name or a list of names, such as of a folder called 010."""
    first, dot, _ = key.partition(".")
    has_rows = not dot and re.search(r"[\[{]", text[1:])
    return (first == "policy" or first in SOURCES) and not (has_rows or text.startswith("{"))


def parse_value(key: str, text: str) -> Any:
    """Read a number, a list such as ``[9, 4]``, or else text. Names stay just as they are typed."""
    names = _takes_names(key, text)
    try:
        value = text if names and text[:1] not in ("[", '"', "'") else parse_yaml(text, not names)
    except InputError:
        raise
    except (ValueError, yaml.YAMLError):
        return text
    if key not in SOURCES:
        return value
    if isinstance(value, list):
        return [None if item in _NO_FILE else item for item in value]
    return None if value in _NO_FILE else value


def overrides_from(changes: list[str] | None, **flags: Any) -> dict[str, Any]:
    """Collect the ``--set`` options, and the flags that were given."""
    overrides = {key: value for key, value in flags.items() if value is not None}
    given = dict(overrides)
    for change in changes or ():
        key, text = split_assignment(change, "--set")
        value = parse_value(key, text)
        if given.setdefault(key, value) != value and not isinstance(value, dict):
            say(f"Warning: {key} is given twice, and --set {change} counts.")
        overrides = merge(overrides, nest(key, value))
    is_given = overrides.get("forest") or overrides.get("map")
    for key in overrides.keys() & _OF_GENERATED_FORESTS if is_given else ():
        say(f"Warning: {key} has no effect on a forest that is given.")
    return overrides


def say_unused(context: Context, when: str, *names: str, but: Collection[str] = ()) -> None:
    """Warn that options on the command line have no effect ``when`` something is the case.

    The options are those in ``names``, or if ``but`` is given, all except those in ``but``.
    """
    for parameter in context.command.params:
        name = str(parameter.name)
        source = context.get_parameter_source(name)
        if source and source.name == "COMMANDLINE" and (name not in but if but else name in names):
            say(f"Warning: {parameter.opts[0]} has no effect {when}.")


def say_unplanned(context: Context, mode: str) -> None:
    """Warn about --solver and --compression in a mode that has no planner."""
    if not (mode in MODES and MODES[mode].predictive):
        say_unused(context, f"in mode '{mode}'", "solver", "compression")


def given_settings(context: Context) -> dict[str, Any]:
    """Collect a command's ``--set`` options, and those of its flags that change a setting."""
    flags = {name: context.params.get(name) for name in _FLAGS}
    return overrides_from(context.params["changes"], **flags)
