"""``python -m benchmarks.pictures`` draws docs/tasks.png: the tracker on each task."""

import tempfile
from pathlib import Path

from benchmarks.common import mrope
from mrope_env.config.presets import TASKS
from mrope_env.files.flight_log import read_flight_log
from mrope_env.rendering.replay import draw_flight, save_figure
from mrope_env.rendering.top_view import new_figure

SEED = 1

if __name__ == "__main__":
    figure = new_figure(12.0, 3.3)
    for axes, task in zip(figure.subplots(1, len(TASKS)), TASKS, strict=True):
        with tempfile.TemporaryDirectory() as folder:
            mrope("run", "--preset", task, "--seed", SEED, "--no-picture", "--out", folder)
            draw_flight(axes, read_flight_log(folder))
        axes.set(title=task, xlim=(-9, 9), ylim=(-9, 9), xticks=[], yticks=[], xlabel="", ylabel="")
    save_figure(figure, Path(__file__).parent.parent / "docs" / "tasks.png")
