"""Turning a view of a mission into square frames."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.typing import NDArray

from mrope_env.rendering.scene import Layout, Moment
from mrope_env.rendering.space_view import SpaceView
from mrope_env.rendering.top_view import TopView, new_figure

FRAME_SIZE = 480  # pixels, of each square panel


class Camcorder:
    """Films a mission from above, or else in ``perspective``."""

    def __init__(self, layout: Layout, perspective: bool = False) -> None:
        self._figure = figure = new_figure(FRAME_SIZE / 80, FRAME_SIZE / 80, dpi=80)
        figure.set_layout_engine("none")
        self._view: SpaceView | TopView
        if perspective:
            self._view = SpaceView(figure, layout)
        else:
            self._view = TopView(figure.add_axes((0.115, 0.085, 0.86, 0.86)), layout)

    def frame(self, time: float, moment: Moment) -> NDArray[np.uint8]:
        """Return a frame (FRAME_SIZE, FRAME_SIZE, 3)."""
        self._view.show(moment)
        self._view.axes.set_title(f"t = {time:.1f} s", fontsize=11)
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()
