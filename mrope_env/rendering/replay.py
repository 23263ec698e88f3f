"""Drawing a flight log: one picture with plots, or an animation."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from mrope_env.files.flight_log import FlightLog
from mrope_env.files.text import PathLike, replacing
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import check_choice
from mrope_env.rendering.camcorder import Camcorder
from mrope_env.rendering.scene import (
    BARK,
    ELLIPSE,
    TARGET,
    WALKER,
    Layout,
    Moment,
    drone_colours,
    layout_of,
    outline,
    walkers_of,
)
from mrope_env.rendering.top_view import TopView, add_discs, new_figure

MOST_FRAMES = 100
FRAME_RATE = 12
_SNAPSHOTS = 4


def _layout(log: FlightLog) -> Layout:
    if not log.steps:
        raise InputError("The flight log ends before the first step, so there is nothing to draw.")
    return layout_of(log.header)


def _ellipse_at(log: FlightLog, step: int) -> Floats | None:
    ellipse = log.steps[step].get("ellipse")
    return None if ellipse is None else np.array(ellipse)


def _moments(log: FlightLog, steps: Iterable[int]) -> Iterator[tuple[float, Moment]]:
    """Yield the time and the moving parts at each of some steps."""
    positions, targets = log.series("positions"), log.series("target")
    for step in steps:
        record, so_far = log.steps[step], slice(step + 1)
        moving = _ellipse_at(log, step), walkers_of(record)
        yield record["time"], Moment(positions[so_far], targets[so_far], *moving)


def draw_flight(axes: Axes, log: FlightLog) -> list[Artist]:
    """Draw the whole flight from above, as it ends, and return the entries of its legend.

    The team is also drawn at a few earlier moments, unless there are walkers. A drone from an
    earlier moment could seem to touch a walker who only came there later.
    """
    layout = _layout(log)
    view, count = TopView(axes, layout), layout.settings["n_drones"]
    positions, targets = log.series("positions")[..., :2], log.series("target")[:, :2]
    last = next(_moments(log, [len(positions) - 1]))[1]
    view.show(last, whole=True)
    if len(last.walkers):
        axes.plot(*log.series("walkers").T[:2].swapaxes(1, 2), color=WALKER, lw=0.6, alpha=0.4)
        return view.legend(last)
    for step in np.linspace(0, len(positions) - 1, _SNAPSHOTS).astype(int)[:-1]:
        radii, colours = np.full(count, layout.settings["drone_radius"]), drone_colours(count)
        add_discs(axes, positions[step], radii, facecolor=colours, alpha=0.45, zorder=3)
        if not len(layout.goals):
            add_discs(axes, targets[step][None], np.array([0.07]), facecolor=TARGET, alpha=0.45)
        if (ellipse := _ellipse_at(log, step)) is not None:
            axes.plot(*outline(ellipse).T, color=ELLIPSE, linewidth=0.8)
    earlier = Line2D(
        [], [], ls="", marker="o", color=colours[0], alpha=0.45, label="drone, earlier"
    )
    return [*view.legend(last), earlier]


def add_legend(figure: Figure, entries: Iterable[Artist]) -> None:
    """Put a legend under a figure, with each label once."""
    distinct = list({entry.get_label(): entry for entry in entries}.values())
    figure.legend(handles=distinct, loc="outside lower center", ncols=12, fontsize=9, frameon=False)


def draw_snapshots(log: FlightLog) -> Figure:
    """Draw the flight so far at a few moments, side by side."""
    figure, steps = new_figure(10.8, 3.4), np.linspace(0, len(log.steps) - 1, _SNAPSHOTS, dtype=int)
    panels = figure.subplots(1, _SNAPSHOTS, sharey=True)
    for axes, (time, moment) in zip(panels, _moments(log, steps), strict=True):
        (view := TopView(axes, _layout(log))).show(moment, whole=True)
        axes.set_title(f"t = {time:.0f} s", fontsize=10)
        axes.label_outer()
    add_legend(figure, view.legend(moment))
    return figure


def _plot_series(rows: list[Axes], log: FlightLog) -> None:
    config, time = log.header["config"], log.series("time")
    goals = log.header.get("goals")
    offsets = log.series("positions") - (goals or log.series("target")[:, None])
    offsets = offsets if goals else offsets[..., :2]
    tracking, deviation, clearance, intervention, *heights = rows
    tracking.plot(
        time, log.series("tracking_error"), color=TARGET, label="mean" if goals else "centroid"
    )
    tracking.plot(time, np.linalg.norm(offsets, axis=2).max(axis=1), "0.5", label="farthest drone")
    tracking.set_ylabel(f"to {'goal' if goals else 'target'} (m)")
    deviation.plot(time, log.series("deviations").max(axis=1), "0.2", label="farthest body")
    deviation.axhline(config["tracking_margin"], color=TARGET, linestyle="--", label="margin")
    deviation.set_ylabel("deviation (m)")
    deviation.set_ylim(bottom=0.0)
    between = log.series("drone_distance") - 2 * config["drone_radius"]
    clearance.plot(time, between, label="between drones")
    clearance.plot(time, log.series("tree_clearance"), color=BARK, label="to obstacles")
    if log.steps[0].get("walkers"):
        clearance.plot(time, log.series("walker_clearance"), color=WALKER, label="to walkers")
        clearance.set_ylim(-0.1, 2.0)
    clearance.axhline(0.0, color="black", linewidth=0.8)
    clearance.set_ylabel("clearance (m)")
    changes = log.series("intervention").reshape(len(time), -1)
    colours = drone_colours(changes.shape[1])
    for change, colour in zip(changes.T, colours, strict=True):
        intervention.plot(time, change, color=colour, linewidth=0.8)
    intervention.set_ylabel("intervention")
    for axes in heights:
        axes.set_prop_cycle(color=colours)
        axes.set_ylabel("height (m)")
        axes.plot(time, log.series("positions")[..., 2], linewidth=0.8)
        if goals:
            axes.scatter([time[-1]] * len(goals), np.array(goals)[:, 2], 20, colours, marker="x")
        if log.steps[0].get("walkers"):
            axes.axhline(config["walker_height"], color=WALKER, linestyle="--", label="walkers")
            axes.legend(fontsize=8, frameon=False)
    rows[-1].set_xlabel("time (s)")
    for axes in (tracking, deviation, clearance):
        axes.legend(fontsize=8, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    for axes in rows:
        axes.grid(alpha=0.3)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    check_choice("picture type", Path(path).suffix.lower(), (".png", ".pdf", ".svg", ".jpg"))
    with replacing(path) as draft:
        figure.savefig(draft)


def save_picture(log: FlightLog, path: PathLike) -> None:
    """Draw the flight beside its tracking error, deviations, clearances and interventions.

    In 3D the heights are plotted too.
    """
    figure, count = new_figure(12.5, 7.6), 4 + _layout(log).in_space
    grid = figure.add_gridspec(count, 2)
    above = figure.add_subplot(grid[:, 0])
    add_legend(figure, draw_flight(above, log))
    _plot_series([figure.add_subplot(grid[row, 1]) for row in range(count)], log)
    header = log.header
    title = f"policy {header.get('policy')}, filter {header.get('mode')}, seed {header.get('seed')}"
    above.set_title(title, fontsize=10, parse_math=False)
    save_figure(figure, path)


def frames_of(log: FlightLog) -> Iterator[NDArray[np.uint8]]:
    """Yield frames spread evenly over the flight: from above, and in 3D in perspective too."""
    layout, count = _layout(log), len(log.steps)
    camcorders = [Camcorder(layout)]
    if layout.in_space:
        camcorders.append(Camcorder(layout, perspective=True))
    for time, moment in _moments(log, range(0, count, math.ceil(count / MOST_FRAMES))):
        yield np.hstack([camcorder.frame(time, moment) for camcorder in camcorders])


def save_animation(frames: Iterable[NDArray[np.uint8]], path: PathLike) -> None:
    """Write a GIF, or an MP4 with the ``video`` extra."""
    suffix = Path(path).suffix.lower()
    check_choice("animation type", suffix, (".gif", ".mp4"))
    with replacing(path) as draft:
        if suffix == ".gif":
            from PIL import Image

            first, *rest = (Image.fromarray(frame) for frame in frames)
            first.save(draft, save_all=True, append_images=rest, duration=1000 / FRAME_RATE, loop=0)
            return
        try:
            import imageio.v3
            import imageio_ffmpeg  # noqa: F401 (imageio loads it only when it writes)
        except ImportError as error:
            raise MissingExtraError("Writing an MP4", "video") from error
        imageio.v3.imwrite(draft, list(frames), fps=FRAME_RATE)
