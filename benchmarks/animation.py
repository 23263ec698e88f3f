"""``python -m benchmarks.animation`` draws docs/swap.gif: one swap, in `guard` and in `avoid`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

from benchmarks import trips
from mrope_env.rendering.replay import save_animation
from mrope_env.rendering.scene import drone_colours
from mrope_env.rendering.top_view import add_discs, new_figure

TITLES = {"guard": 'mode="guard": safe, but jammed', "avoid": 'mode="avoid": safe, and through'}


def frames() -> Iterator[np.ndarray]:
    """Yield a frame for each 0.1 s."""
    trip, figure, panels = replace(trips.circle(16), seconds=9.0), new_figure(6.0, 3.1), []
    colours = drone_colours(16)
    for axes, (mode, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        axes.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal", xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
        trails = axes.add_collection(LineCollection([], colors=colours, linewidths=0.8, alpha=0.6))
        discs = add_discs(axes, trip.starts, np.full(16, 0.1), facecolor=colours, zorder=3)
        panels.append((trips.fly(trip, mode=mode).path, trails, discs))
    for step in range(90):
        for path, trails, discs in panels:
            trails.set_segments(list(path[: step + 1].swapaxes(0, 1)))
            discs.set_offsets(path[: step + 1][-1])
        figure.canvas.draw()
        yield np.array(figure.canvas.buffer_rgba())[..., :3].copy()


if __name__ == "__main__":
    save_animation(frames(), Path(__file__).parent.parent / "docs" / "swap.gif")
