"""The view of a 3D flight in perspective. Obstacles are translucent, so they hide no drone."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from mrope_env.filters.core.jit import Floats
from mrope_env.rendering.scene import (
    BARK,
    FURNITURE,
    TARGET,
    WALKER,
    Layout,
    Moment,
    drone_colours,
    faces_of,
)

_WIDEST_VIEW = 12.0  # (m) on a larger map, the view follows the team
_FOLLOWING_VIEW = 6.0  # (m)
_TRAIL = 80  # steps
_TURNS = np.linspace(0.0, 2.0 * np.pi, 9)[:-1]
_OCTAGON = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])


def _solids(cylinders: Floats, colour: str) -> list[tuple[Floats, float, float, str]]:
    return [(row[:2] + row[2] * _OCTAGON, row[3], row[4], colour) for row in cylinders]


class SpaceView:
    """Draws a mission in perspective, filling a figure."""

    def __init__(self, figure: Figure, layout: Layout) -> None:
        self.axes: Any = figure.add_axes(
            (0.0, 0.0, 1.0, 0.94), projection="3d", computed_zorder=False
        )
        self._layout, self._colours = layout, drone_colours(layout.settings["n_drones"])

    def _bounds(self, team: Floats) -> Floats:
        """Return the lower and the upper corner (2, 2) of the ground that is shown."""
        if (arena := self._layout.arena) is not None:
            corners = np.reshape(arena, (2, 2)).T
            if np.ptp(corners, axis=0).max() <= _WIDEST_VIEW:
                return corners
        half = max(_FOLLOWING_VIEW, np.ptp(team[:, :2], axis=0).max() + 1.0) / 2
        return team[:, :2].mean(axis=0) + np.array([[-half], [half]])

    def _draw_solids(self, bounds: Floats, walkers: Floats) -> None:
        def shown(rows: Floats) -> Floats:
            return rows[((bounds[0] <= rows[:, :2]) & (rows[:, :2] <= bounds[1])).all(axis=1)]

        people = np.column_stack([walkers[:, [0, 1, 4]], 0.0 * walkers[:, 0], walkers[:, -1]])
        solids = _solids(shown(self._layout.cylinders()), BARK) + _solids(shown(people), WALKER)
        for corners, bottom, top in self._layout.prisms():
            if (corners.max(axis=0) >= bounds[0]).all() and (
                corners.min(axis=0) <= bounds[1]
            ).all():
                solids.append((corners.clip(*bounds), bottom, top, FURNITURE))
        faces = [(face, solid[3]) for solid in solids for face in faces_of(*solid[:3])]
        if faces:
            style = {
                "facecolors": [to_rgba(colour, 0.16) for _, colour in faces],
                "edgecolors": [to_rgba(c, 0.7 if c == FURNITURE else 0.12) for _, c in faces],
            }
            outlines = [face for face, _ in faces]
            self.axes.add_collection3d(Poly3DCollection(outlines, linewidths=0.6, **style))

    def show(self, moment: Moment) -> None:
        """Draw a moment, with a stalk from each drone to the ground that shows its height."""
        axes, layout, team, colours = self.axes, self._layout, moment.trails[-1], self._colours
        bounds, top = self._bounds(team), max(layout.top, team[:, 2].max())
        axes.clear()
        self._draw_solids(bounds, moment.walkers)
        trails = moment.trails[-_TRAIL:].swapaxes(0, 1)
        stalks = np.stack([team, team * (1.0, 1.0, 0.0)], axis=1)
        axes.add_collection3d(Line3DCollection(stalks, colors=colours, linewidths=0.7, ls=":"))
        axes.add_collection3d(Line3DCollection(trails, colors=colours, linewidths=1.3, alpha=0.8))
        if len(layout.goals):
            axes.scatter(*layout.goals.T, c=colours, marker="x", s=25, depthshade=False)
        else:
            axes.scatter(*moment.targets[-1:].T, c=TARGET, s=30, depthshade=False)
        axes.scatter(*team.T, c=colours, s=45, edgecolors="black", lw=0.5, depthshade=False)
        axes.set(xlim=bounds[:, 0], ylim=bounds[:, 1], zlim=(0.0, top), xticks=[], yticks=[])
        axes.set(zticks=[0, round(top, 1)], zticklabels=["0", f"{top:.1f} m"])
        axes.set_box_aspect((*np.ptp(bounds, axis=0), top), zoom=0.94)  # leaves room for the label
        axes.view_init(elev=27.0, azim=-68.0)
