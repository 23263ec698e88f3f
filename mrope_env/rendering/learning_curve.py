"""The learning curve of a training run."""

from mrope_env.files.text import PathLike
from mrope_env.rendering.replay import save_figure
from mrope_env.rendering.top_view import new_figure

_PANELS = {
    "reward": "reward per step",
    "tracking_error": "tracking error (m)",
    "intervention": "filter intervention",
    "collisions": "collisions so far",
}


def save_learning_curve(curve: list[dict[str, float]], path: PathLike) -> None:
    """Plot each figure of the curve against drone-steps."""
    figure = new_figure(9.0, 5.5)
    millions = [point["steps"] / 1e6 for point in curve]
    panels = figure.subplots(2, 2, sharex=True).ravel()
    for axes, (key, label) in zip(panels, _PANELS.items(), strict=True):
        axes.plot(millions, [point[key] for point in curve])
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    panels[-1].set_ylim(-0.05, max(1.0, panels[-1].get_ylim()[1]))
    figure.supxlabel("drone-steps (millions)", fontsize=10)
    save_figure(figure, path)
