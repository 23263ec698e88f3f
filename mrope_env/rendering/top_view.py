"""The view from above: obstacles, the target's path, drones with their trails, and the ellipse."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from mrope_env.filters.core.jit import Floats
from mrope_env.rendering.scene import (
    BARK,
    ELLIPSE,
    FURNITURE,
    TARGET,
    WALKER,
    Layout,
    Moment,
    drone_colours,
    outline,
)

_WIDEST_VIEW = 14.0  # (m) on a larger map, an animation follows the target
_KINDS = {  # of polygon, by whether a drone can pass under it and over it
    (False, False): ("wall", to_rgba(FURNITURE)),
    (False, True): ("low obstacle", to_rgba("#c9a86a")),
    (True, False): ("hanging obstacle", to_rgba("#7fa6c9", 0.5)),
    (True, True): ("hanging obstacle", to_rgba("#7fa6c9", 0.5)),
}


def polygon_kind(bottom: float, top: float, ceiling: float) -> tuple[str, Any]:
    """Return the name and the colour for a polygon between two heights (m)."""
    return _KINDS[bottom > 0.0, top < ceiling]


def add_discs(axes: Axes, centres: Floats, radii: Floats, **style: object) -> EllipseCollection:
    """Draw discs to scale."""
    discs = EllipseCollection(
        2 * radii, 2 * radii, 0.0, units="xy", offsets=centres, offset_transform=axes.transData
    )
    discs.set(**style)
    axes.add_collection(discs, autolim=False)
    return discs


def new_figure(width: float, height: float, dpi: int = 100) -> Figure:
    """Return a figure that draws off screen, whatever matplotlib's backend is."""
    figure = Figure(figsize=(width, height), dpi=dpi, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _dot(label: str, colour: object, marker: str = "o") -> Line2D:
    return Line2D([], [], linestyle="", marker=marker, color=colour, label=label)  # type: ignore[arg-type]


class TopView:
    """Draws the fixed parts of a mission once, and the moving parts on request."""

    def __init__(self, axes: Axes, layout: Layout) -> None:
        trees, path = layout.obstacles.trees, layout.path
        arena, goals = layout.arena, layout.goals[:, :2]
        radius, count = layout.settings["drone_radius"], layout.settings["n_drones"]
        self.axes, self._layout, colours = axes, layout, drone_colours(count)
        ceiling = layout.top
        self._kinds = [polygon_kind(bottom, top, ceiling) for _, bottom, top in layout.prisms()]
        add_discs(axes, trees[:, :2], trees[:, 2], facecolor=BARK, edgecolor=BARK, linewidth=1.5)
        looks = [colour for _, colour in self._kinds]
        polygons = PolyCollection(layout.obstacles.polygons, facecolors=looks, edgecolors=looks)
        axes.add_collection(polygons, autolim=False)
        axes.plot(*path.T, color=TARGET, linestyle=":", linewidth=1.0)
        axes.scatter(goals[:, 0], goals[:, 1], s=45, c=colours[: len(goals)], marker="x", zorder=3)
        path = np.concatenate([path, goals])
        self._low, self._high = path.min(axis=0) - 1.5, path.max(axis=0) + 1.5
        if arena is not None:
            low, high = np.array(arena[::2]), np.array(arena[1::2])
            axes.add_patch(Rectangle(tuple(low), *(high - low), fill=False, linewidth=1.5))
            if (high - low).max() < _WIDEST_VIEW:
                self._low, self._high = low - 0.2, high + 0.2
        self._trails = LineCollection([], colors=colours, linewidths=1.0, alpha=0.6)
        axes.add_collection(self._trails)
        (self._ellipse,) = axes.fill([], [], facecolor=ELLIPSE + "30", edgecolor=ELLIPSE, zorder=2)
        origin = np.zeros((count, 2))
        self._drones = add_discs(axes, origin, np.full(count, radius), facecolor=colours, zorder=4)
        self._target = add_discs(axes, origin[:1], np.array([0.07]), facecolor=TARGET, zorder=3)
        (self._way,) = axes.plot([], [], color=TARGET, linewidth=1.0, zorder=3)
        self._walkers = add_discs(axes, origin[:0], np.zeros(0), facecolor=WALKER, zorder=3)
        for of_target in (self._target, self._way):
            of_target.set_visible(not len(goals))
        self._follows_target = not len(goals)
        axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.ticklabel_format(useOffset=False, style="plain")

    def legend(self, moment: Moment) -> list[Artist]:
        """Return an entry for each kind of thing that is drawn."""
        entries: list[Artist] = [_dot("drone", drone_colours(1)[0])]
        if self._follows_target:
            entries += [
                _dot("target", TARGET),
                Line2D([], [], color=TARGET, ls=":", label="its path"),
            ]
        else:
            entries.append(_dot("goal", drone_colours(1)[0], "x"))
        entries += [_dot("tree", BARK)] * bool(len(self._layout.obstacles.trees))
        entries += [Patch(color=colour, label=kind) for kind, colour in dict(self._kinds).items()]
        entries += [_dot("walker", WALKER)] * bool(len(moment.walkers))
        if moment.ellipse is not None:
            entries.append(Patch(facecolor=ELLIPSE + "30", edgecolor=ELLIPSE, label="safe ellipse"))
        return entries

    def show(self, moment: Moment, whole: bool = False) -> None:
        """Draw a moment. ``whole`` fits all of the flight, however large."""
        trails, targets, ellipse, walkers = moment
        trails, targets, target = trails[..., :2], targets[:, :2], targets[-1, :2]
        self._way.set_data(*targets.T)
        self._walkers.set_offsets(walkers[:, :2])
        self._walkers.set_widths(2 * walkers[:, 4])
        self._walkers.set_heights(2 * walkers[:, 4])
        self._walkers.set_angles(np.zeros(len(walkers)))
        self._trails.set_segments(list(trails.swapaxes(0, 1)))
        self._drones.set_offsets(trails[-1])
        self._target.set_offsets(target[None])
        self._ellipse.set_visible(ellipse is not None)
        if ellipse is not None:
            self._ellipse.set_xy(outline(ellipse))
        low = np.minimum(self._low, trails.min(axis=(0, 1)) - 0.2)
        high = np.maximum(self._high, trails.max(axis=(0, 1)) + 0.2)
        centre, half = (low + high) / 2, (high - low).max() / 2
        if self._follows_target and not whole and 2 * half > _WIDEST_VIEW:
            centre, half = target, 4.0
        self.axes.set_xlim(centre[0] - half, centre[0] + half)
        self.axes.set_ylim(centre[1] - half, centre[1] + half)
