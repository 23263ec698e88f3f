"""``mrope inspect``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

from mrope_env.cli import options
from mrope_env.cli.output import output_folder, print_result
from mrope_env.config.layers import merge
from mrope_env.config.scenario import make_config
from mrope_env.config.world import FILE_SETTINGS, SOURCES
from mrope_env.files.documents import read_document
from mrope_env.files.maps import read_map
from mrope_env.files.maps.kinds import kind_of_document, kind_of_file
from mrope_env.files.options import TableOptions
from mrope_env.files.survey import FOREST, read_survey, setting_for
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.polygons import NUMBER
from mrope_env.filters.core.validation import check_choice
from mrope_env.hardware.fleet import is_fleet, read_fleet
from mrope_env.hardware.links.crazyswarm import logging_lines
from mrope_env.tasks.missions import MissionFactory
from mrope_env.world.spline import length_of

_KINDS = {FOREST: "stem map", "target_path": "route", "start_positions": "starts", "goals": "goals"}

Found = tuple[dict[str, Any], dict[str, Any]]  # what to print, and what to draw


def _span(points: Floats) -> dict[str, Any]:
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    return {"x_range": [low[0], high[0]], "y_range": [low[1], high[1]], "extent": high - low}


def _stand(trees: Floats) -> dict[str, Any]:
    if not len(trees):
        return {"trees": 0}
    sizes = np.percentile(2.0 * trees[:, 2], [0, 50, 100])
    return {
        "trees": len(trees),
        "distinct_places": len(np.unique(trees[:, 0] + 1j * trees[:, 1])),
        **_span(trees),
        "diameters": dict(zip(("least", "median", "greatest"), sizes.tolist(), strict=True)),
    }


def _table(file: Path, setting: str | None, overrides: dict[str, Any]) -> Found:
    named = set(overrides) | ({setting} if setting else set())
    if len(named) > 1 or not named <= set(FILE_SETTINGS):
        raise InputError("A table takes only its own options, such as --set forest.unit=cm.")
    setting = next(iter(named), None) or setting_for(file)
    source = merge({setting: file}, overrides)[setting]
    rows, form, notes = read_survey(source, setting, heights=TableOptions.of(source).z is not None)
    result: dict[str, Any] = {"kind": _KINDS[setting], "format": form, "read_as": " ".join(notes)}
    if setting == FOREST:
        return result | _stand(rows), {"obstacles": Obstacles(rows)}
    result |= {"points": len(rows), **_span(rows)}
    if setting != "target_path":
        return result, {"goals" if setting == "goals" else "starts": rows}
    return result | {"length": length_of(rows)}, {"path": rows}


def _fleet(file: Path) -> Found:
    fleet = read_fleet(file)
    result = {
        "kind": "fleet",
        "drones": len(fleet.drones),
        "link": fleet.link,
        "positioning": fleet.positioning,
        "capture": fleet.capture and f"{fleet.capture.kind} at {fleet.capture.hostname}",
        "uris": {drone.name: drone.uri for drone in fleet.drones},
    }
    places = np.array([drone.initial_position[:2] for drone in fleet.drones])
    return result | _span(places), {"starts": places}


def _site(
    obstacles: Obstacles, arena: Any, levels: Any, starts: Floats | None, goals: Floats | None
) -> Found:
    """Count and draw a map or a mission. ``levels`` are its floor and ceiling, if it has any."""
    result = _stand(obstacles.trees) | {
        "polygons": len(np.unique(obstacles.polygon_tags[:, NUMBER])),
        "convex_pieces": len(obstacles.polygons),
    }
    if obstacles.polygons:
        result |= _span(obstacles.outermost())
    if (limited := np.isfinite(obstacles.heights).any(axis=1)).any():
        bottoms, tops = obstacles.heights[limited].T
        result |= {"with_heights": limited.sum(), "height_range": [bottoms.min(), tops.max()]}
    result["arena"] = arena
    result |= dict(zip(("floor", "ceiling"), levels or (), strict=False))
    places = {"starts": starts, "goals": goals}
    result |= {name: 0 if rows is None else len(rows) for name, rows in places.items()}
    ceiling = result.get("ceiling")
    return result, {"obstacles": obstacles, "arena": arena, "ceiling": ceiling, **places}


def _map(file: Path, overrides: dict[str, Any]) -> Found:
    if overrides.keys() - {"map"}:
        raise InputError("A map takes only its own options, such as --set map.cell=0.5.")
    site = read_map(merge({"map": file}, overrides)["map"])
    counts, drawn = _site(site.obstacles(), site.arena, site.levels, site.starts, site.goals)
    result = {"kind": "map", "format": site.kind, "read_as": " ".join(site.notes)}
    return result | counts | {"left_out": site.left_out}, drawn


def _scenario(file: Path, overrides: dict[str, Any]) -> Found:
    config = make_config(file, **overrides)
    mission = MissionFactory(config).draw(np.random.default_rng(0))
    goals = mission.goals if len(mission.goals) else None
    levels = (config.floor, config.ceiling) if config.dimensions == 3 else None
    counts, drawn = _site(mission.obstacles, config.arena, levels, mission.starts, goals)
    result = {"kind": "scenario, with seed 0", "drones": len(mission.starts)}
    result |= counts | {"walkers": len(mission.walkers), "length": mission.length}
    result |= {"left_out": config.map.left_out} if config.map else {}
    return result, drawn | ({"path": mission.knots} if goals is None else {})


def _document(file: Path, overrides: dict[str, Any]) -> Found:
    if kind_of_document(document := read_document(file, "file")):
        return _map(file, overrides)
    if not is_fleet(document):
        return _scenario(file, overrides)
    if overrides:
        raise InputError("--set changes a scenario or how a table is read, and this is a fleet.")
    return _fleet(file)


def inspect(
    file: Annotated[
        Path, Argument(help="A map, a table of trees or points, a scenario or a fleet file.")
    ],
    setting: Annotated[
        str | None,
        Option(
            "--as",
            help=f"Read the file as this setting does: {', '.join(SOURCES)}. By default "
            "a table whose titles mention trees or sizes is a forest, and any other a target_path.",
        ),
    ] = None,
    changes: options.Changes = None,
    picture: Annotated[
        Path | None,
        Option(help="The picture to write. By default it is plan.png in a new folder in runs/."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Show how a file is read: print its counts, extent and sizes in metres, and draw it."""
    from mrope_env.rendering.replay import save_figure
    from mrope_env.rendering.site_plan import draw_site

    overrides = options.overrides_from(changes)
    if setting is not None:
        check_choice("use of a file:", setting, SOURCES)
    if file.suffix.lower() in (".jsonl", ".zip") and setting is None:
        raise InputError("For a flight log use mrope replay, and for a policy mrope evaluate.")
    if setting == "map" or (setting is None and kind_of_file(file)):
        result, drawn = _map(file, overrides)
    elif setting or file.suffix.lower() not in (".toml", ".yaml", ".yml"):
        result, drawn = _table(file, setting, overrides)
    else:
        result, drawn = _document(file, overrides)
    picture = picture or output_folder(None, "inspect") / "plan.png"
    save_figure(draw_site(file.name, **drawn), picture)
    print_result(result | {"picture": str(picture)}, as_json)
    if result.get("link") == "crazyswarm2" and not as_json:
        typer.echo(f"The server's crazyflies.yaml needs these lines:\n{logging_lines()}")
