"""``python -m benchmarks.pictures`` draws docs/tasks.png and docs/room.gif, of the tracker."""

import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.common import mrope
from mrope_env.config.presets import TASKS
from mrope_env.files.flight_log import FlightLog, read_flight_log
from mrope_env.rendering.replay import (
    add_legend,
    draw_flight,
    frames_of,
    save_animation,
    save_figure,
)
from mrope_env.rendering.top_view import new_figure

SEED = 1
IN_PERSPECTIVE = slice(115, 415), slice(480, None)  # the right panel, without its blank edges
DOCS = Path(__file__).parent.parent / "docs"


def fly(task: str) -> FlightLog:
    """Return the log of one mission."""
    with tempfile.TemporaryDirectory() as folder:
        mrope("run", "--preset", task, "--seed", SEED, "--no-picture", "--out", folder)
        return read_flight_log(folder)


if __name__ == "__main__":
    figure, logs, entries = new_figure(14.0, 3.5), {task: fly(task) for task in TASKS}, []
    for axes, (task, log) in zip(figure.subplots(1, len(TASKS)), logs.items(), strict=True):
        entries += draw_flight(axes, log)
        ends = (-5.2, 5.2) if task == "room" else (-9, 9)
        axes.set(title=task, xlim=ends, ylim=ends, xticks=[], yticks=[], xlabel="", ylabel="")
    add_legend(figure, entries)
    save_figure(figure, DOCS / "tasks.png")
    under_way = [step for step in logs["room"].steps if max(step["target_distances"]) > 0.02]
    frames = frames_of(replace(logs["room"], steps=under_way))
    save_animation((frame[IN_PERSPECTIVE] for frame in frames), DOCS / "room.gif")
