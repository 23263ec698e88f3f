"""Rendering a running environment. matplotlib is imported only when a frame is asked for."""

import logging
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Floats
from mrope_env.tasks.worlds import Worlds

_log = logging.getLogger(__name__)


def present_ellipse(worlds: Worlds, safety: BatchFilter | None, world: int) -> Floats | None:
    """Return the safe ellipse (5,) around a world's target, if there are a filter and a target."""
    if safety is None or worlds.config.objective == "navigate":
        return None
    return safety.corridor(worlds.readings).ellipses[world, 0, 0]


class Viewer:
    """Makes frames of one world, and in ``human`` mode shows them in a window."""

    def __init__(self, worlds: Worlds, world: int = 0) -> None:
        self._worlds, self._world = worlds, world
        self._drawn: tuple[object, int] = (None, -1)  # the mission and the step of the last frame
        self._trail: list[Floats] = []
        self._targets: list[Floats] = []
        self._camcorder: Any = None
        self._window: Any = None
        self._has_display = True

    def _top_view(self, safety: BatchFilter | None) -> NDArray[np.uint8]:
        from mrope_env.rendering.top_view import Camcorder, Layout, Moment

        worlds, config, world = self._worlds, self._worlds.config, self._world
        mission, step = worlds.missions[world], int(worlds.steps[world])
        if mission is not self._drawn[0]:
            team = config.drone_radius, config.n_drones
            fixed = *mission.obstacles[:2], mission.knots, config.arena, *team, mission.goals
            self._camcorder, self._trail, self._targets = Camcorder(Layout(*fixed)), [], []
        if not self._trail or step != self._drawn[1]:
            self._trail.append(worlds.bodies.positions[world].copy())
            self._targets.append(worlds.target_position(world))
        self._drawn = mission, step
        trails, walkers = (np.array(self._trail), np.array(self._targets)), worlds.movers[world]
        moment = Moment(*trails, present_ellipse(worlds, safety, world), walkers)
        return self._camcorder.frame(step * config.dt, moment)

    def render(self, mode: str | None, safety: BatchFilter | None) -> NDArray[np.uint8] | None:
        """Return the frame, or in ``human`` mode show it."""
        from mrope_env.rendering.top_view import FRAME_SIZE

        worlds, view = self._worlds, self._worlds.config.render_view
        if mode is None:
            gymnasium.logger.warn("render() needs render_mode='rgb_array' or 'human'.")
            return None
        if not worlds.missions:
            raise ResetNeeded("There is nothing to render yet. Call env.reset() first.")
        if mode == "human" and not self._has_display:
            return None
        panels = [] if view == "camera" else [self._top_view(safety)]
        if view != "top":
            world, walkers = self._world, worlds.movers[self._world]
            centre = worlds.target_position(world)
            if worlds.config.objective == "navigate":
                centre = worlds.bodies.positions[world, 0]
            photo = worlds.backend.camera(world, centre, FRAME_SIZE, walkers)
            panels += [] if photo is None else [photo]
        frame = np.concatenate(panels, axis=1)
        if mode == "rgb_array":
            return frame
        self._show(frame)
        return None

    def _show(self, frame: NDArray[np.uint8]) -> None:
        from matplotlib import pyplot

        if self._window is None:
            figure = pyplot.figure(figsize=(frame.shape[1] / 100, frame.shape[0] / 100), dpi=100)
            if figure.canvas.required_interactive_framework is None:
                _log.info("There is no display, so nothing is shown. Use rgb_array for frames.")
                self._has_display = False
                pyplot.close(figure)
                return
            self._window = figure.figimage(frame)
            figure.show()
        self._window.set_data(frame)
        self._window.figure.canvas.draw_idle()
        self._window.figure.canvas.flush_events()

    def close(self) -> None:
        """Close the window."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window.figure)
            self._window = None
