"""Rendering a running environment. matplotlib is imported only when a frame is asked for."""

import logging
import time
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Floats
from mrope_env.tasks.worlds import Worlds

_LATEST = 0.5  # (s) a caller this far behind real time has paused, so the lost time is not made up
_log = logging.getLogger(__name__)


def present_ellipse(worlds: Worlds, safety: BatchFilter | None, world: int) -> Floats | None:
    """Return the safe ellipse (5,) around a world's target, if there are a filter and a target."""
    if safety is None or worlds.config.objective == "navigate":
        return None
    return safety.corridor(worlds.readings).ellipses[world, 0, 0]


class Viewer:
    """Makes frames of one world, and in ``human`` mode shows them in a window, in real time."""

    def __init__(self, worlds: Worlds, world: int = 0) -> None:
        self._worlds, self._world = worlds, world
        self._mission: object = None
        self._step = -1  # of the last call
        self._began = 0.0  # (s) the monotonic time at which this episode began
        self._trail: list[Floats] = []
        self._targets: list[Floats] = []
        self._camcorders: dict[bool, Any] = {}
        self._window: Any = None
        self._has_display = True

    def _take_note(self) -> None:
        """Extend the trails, or start them again for a new episode or layout."""
        worlds, world = self._worlds, self._world
        mission, step = worlds.missions[world], int(worlds.steps[world])
        if mission is not self._mission:
            self._camcorders, self._trail, self._targets = {}, [], []
        if not self._trail or step < self._step:
            self._began = time.monotonic() - max(step - 1, 0) * worlds.config.dt
        if not self._trail or step != self._step:
            self._trail.append(worlds.bodies.positions[world].copy())
            self._targets.append(worlds.target_position(world))
        self._mission, self._step = mission, step

    def _drawing(self, perspective: bool, safety: BatchFilter | None) -> NDArray[np.uint8]:
        from mrope_env.rendering.camcorder import Camcorder
        from mrope_env.rendering.scene import Layout, Moment

        worlds, world, mission = self._worlds, self._world, self._worlds.missions[self._world]
        if perspective not in self._camcorders:
            layout = Layout(mission.obstacles, mission.knots, mission.goals, vars(worlds.config))
            self._camcorders[perspective] = Camcorder(layout, perspective)
        trails = np.array(self._trail), np.array(self._targets)
        moment = Moment(*trails, present_ellipse(worlds, safety, world), worlds.movers[world])
        return self._camcorders[perspective].frame(self._step * worlds.config.dt, moment)

    def _frame(self, safety: BatchFilter | None) -> NDArray[np.uint8]:
        """Return the view from above, and beside it the back end's camera or else a drawing."""
        from mrope_env.rendering.camcorder import FRAME_SIZE

        worlds, world, config = self._worlds, self._world, self._worlds.config
        panels = [] if config.render_view == "camera" else [self._drawing(False, safety)]
        if config.render_view != "top":
            centre = worlds.target_position(world)
            if config.objective == "navigate":
                centre = worlds.bodies.positions[world, 0]
            photo = worlds.backend.camera(world, centre, FRAME_SIZE, worlds.movers[world])
            if photo is None and config.dimensions == 3:
                photo = self._drawing(True, safety)
            panels += [] if photo is None else [photo]
        return np.concatenate(panels, axis=1)

    def render(self, mode: str | None, safety: BatchFilter | None) -> NDArray[np.uint8] | None:
        """Return the frame, or in ``human`` mode show it when it is due."""
        if mode is None:
            gymnasium.logger.warn("render() needs render_mode='rgb_array' or 'human'.")
            return None
        if not self._worlds.missions:
            raise ResetNeeded("There is nothing to render yet. Call env.reset() first.")
        self._take_note()
        if mode == "rgb_array":
            return self._frame(safety)
        self._play(safety)
        return None

    def _play(self, safety: BatchFilter | None) -> None:
        """Show a frame and wait for its time. While drawing lags, frames are left out."""
        dt = self._worlds.config.dt
        late = time.monotonic() - (self._began + self._step * dt)
        if late > _LATEST:
            self._began, late = self._began + late, 0.0
        if self._has_display and (late <= 0.0 or self._step % 10 == 0):
            self._show(self._frame(safety))
        time.sleep(max(self._began + self._step * dt - time.monotonic(), 0.0))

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
