"""A plan of what a file holds: obstacles, walls, a path, starts and goals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Walls
from mrope_env.rendering.scene import TARGET
from mrope_env.rendering.top_view import add_discs, new_figure, polygon_kind

_MOST_DISCS = 20_000  # beyond this, a trunk is smaller than a pixel
_MOST_LABELS = 30  # beyond this, height labels and lines from starts to goals are left out
# A white box keeps a height label legible on a dark obstacle.
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.0}


def _draw_obstacles(axes: Axes, obstacles: Obstacles, ceiling: float) -> None:
    trees, pieces, tags = obstacles.trees, obstacles.polygons, obstacles.polygon_tags
    kinds = [polygon_kind(bottom, top, ceiling) for bottom, top, _ in tags.tolist()]
    for name, colour in dict(kinds).items():
        shapes = [piece for piece, kind in zip(pieces, kinds, strict=True) if kind[0] == name]
        width = 1.0 if len(pieces) < 1000 else 0.2
        axes.add_collection(PolyCollection(shapes, color=colour, linewidth=width, label=name))
    if len(trees):
        dot = "." if len(trees) <= _MOST_DISCS else ","
        axes.plot(*trees[:, :2].T, dot, c="saddlebrown", ms=2, label="tree")
    if 0 < len(trees) <= _MOST_DISCS:
        add_discs(axes, trees[:, :2], trees[:, 2], facecolor="saddlebrown")
        axes.update_datalim(Obstacles(trees).outermost())
    if len(trees) + len(pieces) <= _MOST_LABELS:
        centres = [*trees[:, :2], *(piece.mean(axis=0) for piece in pieces)]
        for (x, y), (bottom, top) in zip(centres, obstacles.heights.tolist(), strict=True):
            if np.isfinite([bottom, top]).any():
                end = f"to {top:.3g} m" if np.isfinite(top) else "m and up"
                label = f"{max(bottom, 0.0):.3g} {end}"
                axes.text(x, y, label, ha="center", size="x-small", bbox=_LABEL_BOX)


def draw_site(
    title: str,
    obstacles: Obstacles | None = None,
    arena: Walls | None = None,
    ceiling: float | None = None,
    path: Floats | None = None,
    starts: Floats | None = None,
    goals: Floats | None = None,
) -> Figure:
    """Draw to scale, from above. A path (P, 2) has a dot at its start. Places are (K, >= 2)."""
    figure = new_figure(7.0, 6.5)
    axes = figure.subplots()
    if obstacles is not None:
        _draw_obstacles(axes, obstacles, obstacles.highest if ceiling is None else ceiling)
    if arena is not None:
        sides = arena[1] - arena[0], arena[3] - arena[2]
        axes.add_patch(Rectangle(arena[::2], *sides, fill=False, linewidth=1.5, label="arena"))
    if path is not None:
        axes.plot(*path.T, "-o", color=TARGET, markevery=[0], label="path")
    for places, marker, label in ((starts, "o", "start"), (goals, "x", "goal")):
        if places is not None:
            size = 6 if len(places) <= _MOST_LABELS else 3
            axes.plot(*places[:, :2].T, marker, ms=size, label=label)
    if starts is not None and goals is not None and len(starts) <= _MOST_LABELS:
        pairs = np.stack([starts[:, :2], goals[:, :2]], axis=1)
        axes.add_collection(LineCollection(list(pairs), color="grey", ls=":", linewidth=0.8))
    axes.autoscale_view()
    if labels := axes.get_legend_handles_labels()[1]:
        figure.legend(
            loc="outside lower center", ncols=len(labels), frameon=False, fontsize="small"
        )
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    return figure
