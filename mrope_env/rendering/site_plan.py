"""A plan of what a file holds: trees, a path, or single points."""

from matplotlib.figure import Figure

from mrope_env.filters.core.jit import Floats
from mrope_env.rendering.scene import TARGET
from mrope_env.rendering.top_view import add_discs, new_figure

_MOST_DISCS = 20_000  # beyond this, a trunk is smaller than a pixel


def draw_site(
    title: str,
    trees: Floats | None = None,
    path: Floats | None = None,
    points: Floats | None = None,
) -> Figure:
    """Draw trees (M, 3) to scale, a path (P, 2) from a dot at its start, and points (K, 2)."""
    figure = new_figure(7.0, 6.5)
    axes = figure.subplots()
    if trees is not None:
        axes.plot(*trees[:, :2].T, "." if len(trees) <= _MOST_DISCS else ",", c="saddlebrown", ms=2)
        if len(trees) <= _MOST_DISCS:
            add_discs(axes, trees[:, :2], trees[:, 2], facecolor="saddlebrown")
    if path is not None:
        axes.plot(*path.T, "-o", color=TARGET, markevery=[0])
    if points is not None:
        axes.plot(*points[:, :2].T, "o")
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    return figure
