"""``mrope replay``."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mrope_env.cli import options
from mrope_env.cli.output import print_result, recorder
from mrope_env.experiments.flight import Report
from mrope_env.files.flight_log import read_flight_log
from mrope_env.filters.core.errors import InputError


def replay(
    log: Annotated[Path, Argument(help="A flight log, or the folder that holds one.")],
    picture: Annotated[
        Path | None,
        Option(
            help="The picture to write: a .png, .jpg, .pdf or .svg file. By default replay.png "
            "beside the log."
        ),
    ] = None,
    animation: Annotated[
        Path | None,
        Option(help="Also film the flight to this .gif or .mp4 file. MP4 needs the video extra."),
    ] = None,
    viewer: options.Viewer = False,
    rrd: options.Rrd = None,
    as_json: options.Json = False,
) -> None:
    """Draw a flight from its log, and print its figures.

    The picture shows the flight from above, beside plots of the tracking error, the deviations, the
    clearances and the filter's interventions. A log that was cut short is drawn as far as it goes.
    """
    from mrope_env.rendering.replay import frames_of, save_animation, save_picture

    flight, report, record = read_flight_log(log), Report(), recorder(rrd)
    if viewer:
        from mrope_env.rendering.live import show
    picture = picture or (log if log.is_dir() else log.parent) / "replay.png"
    try:
        report.tracking_margin = flight.header["config"]["tracking_margin"]
        for step in flight.steps[1:]:
            report.add(step)
        save_picture(flight, picture)
        recorded = record(flight)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The records of '{log}' are damaged ({error!r}).") from None
    result = asdict(report) | (flight.summary or {}) | {"truncated": flight.summary is None}
    if flight.events:
        result["events"] = [event.get("message") for event in flight.events]
    result |= {"picture": str(picture), **recorded}
    if animation is not None:
        save_animation(frames_of(flight), animation)
        result["animation"] = str(animation)
    if viewer:
        show(flight)
    print_result(result, as_json)
