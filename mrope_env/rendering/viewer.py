"""Rendering a running environment. matplotlib is imported only when a frame is asked for."""

import logging
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Floats
from mrope_env.task.task import Task

_log = logging.getLogger(__name__)


class Viewer:
    """Makes frames of a task's first world, and in ``human`` mode shows them in a window."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._drawn: tuple[object, int] = (None, -1)  # the mission and the step of the last frame
        self._trail: list[Floats] = []
        self._camcorder: Any = None
        self._window: Any = None
        self._has_display = True

    def _top_view(self, safety: BatchFilter | None) -> NDArray[np.uint8]:
        from mrope_env.rendering.top_view import Camcorder, Layout

        task, config = self._task, self._task.config
        mission, step = task.missions[0], int(task.steps[0])
        if mission is not self._drawn[0]:
            team = config.drone_radius, config.n_drones
            layout = Layout(*mission.obstacles, mission.knots, config.arena, *team)
            self._camcorder = Camcorder(layout)
            self._trail = []
        if not self._trail or step != self._drawn[1]:
            self._trail.append(task.bodies.positions[0].copy())
        self._drawn = mission, step
        ellipse = None if safety is None else safety.corridor(task.scene).ellipses[0, 0, 0]
        target = task.target.paths[0, 0, 0]
        return self._camcorder.frame(step * config.dt, np.array(self._trail), target, ellipse)

    def render(self, mode: str | None, safety: BatchFilter | None) -> NDArray[np.uint8] | None:
        """Return the frame, or in ``human`` mode show it."""
        from mrope_env.rendering.top_view import FRAME_SIZE

        task, view = self._task, self._task.config.render_view
        if mode is None:
            gymnasium.logger.warn("render() needs render_mode='rgb_array' or 'human'.")
            return None
        if not task.missions:
            raise ResetNeeded("There is nothing to render yet. Call env.reset() first.")
        if mode == "human" and not self._has_display:
            return None
        panels = [] if view == "camera" else [self._top_view(safety)]
        if view != "top":
            photo = task.backend.camera(0, task.target.paths[0, 0, 0], FRAME_SIZE)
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
