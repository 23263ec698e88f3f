"""The view from above: obstacles, the target's path, drones with their trails, and the ellipse."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Walls

FRAME_SIZE = 480  # pixels, of each square panel
BARK, FURNITURE, TARGET, ELLIPSE = "#7a5230", "#70757d", "#d62718", "#2a9d5c"
WALKER = "#333b73"
_WIDEST_VIEW = 14.0  # (m) on a larger map, an animation follows the target
_ANGLES = np.linspace(0.0, 2.0 * np.pi, 60)


def drone_colours(count: int) -> Floats:
    """Return a colour (N, 4) for each drone, none of them the target's red or the bark's brown."""
    return matplotlib.colormaps["tab10"](np.array([0, 1, 4, 9, 6, 8, 2, 7])[np.arange(count) % 8])


def outline(ellipse: Floats) -> Floats:
    """Return points (K, 2) around an ellipse (5,)."""
    xx, xy, yy, *centre = ellipse
    return np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) @ [[xx, xy], [xy, yy]] + centre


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


class Layout(NamedTuple):
    """The fixed parts of a mission, in metres."""

    trees: Floats  # (M, 3)
    polygons: Sequence[Floats]  # each (K, 2)
    path: Floats  # (P, 2)
    arena: Walls | None
    radius: float  # of a drone
    n_drones: int
    goals: Floats  # (N, 2) where drones navigate, and else no rows


class Moment(NamedTuple):
    """The moving parts, in metres."""

    trails: Floats  # (K, N, 2) the drones, up to now
    targets: Floats  # (K, 2) the target, up to now
    ellipse: Floats | None  # (5,)
    walkers: Floats  # (M, 5)


class TopView:
    """Draws the fixed parts of a mission once, and the moving parts on request."""

    def __init__(self, axes: Axes, layout: Layout) -> None:
        trees, polygons, path, arena, radius, count, goals = layout
        self.axes = axes
        colours = drone_colours(count)
        add_discs(axes, trees[:, :2], trees[:, 2], facecolor=BARK, edgecolor=BARK, linewidth=1.5)
        axes.add_collection(PolyCollection(polygons, color=FURNITURE), autolim=False)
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

    def show(self, moment: Moment, whole: bool) -> None:
        """Draw a moment. ``whole`` fits all of the flight, however large."""
        trails, targets, ellipse, walkers = moment
        target = targets[-1]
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


class Camcorder:
    """Turns a ``TopView`` into square frames."""

    def __init__(self, layout: Layout) -> None:
        self._figure = new_figure(FRAME_SIZE / 80, FRAME_SIZE / 80, dpi=80)
        self._figure.set_layout_engine("none")
        axes = self._figure.add_axes((0.115, 0.085, 0.86, 0.86))
        self._view = TopView(axes, layout)

    def frame(self, time: float, moment: Moment) -> NDArray[np.uint8]:
        """Return a frame (FRAME_SIZE, FRAME_SIZE, 3)."""
        self._view.show(moment, whole=False)
        self._view.axes.set_title(f"t = {time:.1f} s", fontsize=11)
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()
