"""The ellipse consensus, round by round, as one drone sees it."""

import numpy as np
from matplotlib.figure import Figure

from mrope_env.files.flight_log import FlightLog
from mrope_env.filters.ellipse.consensus import Knowledge
from mrope_env.rendering.scene import ELLIPSE, TARGET, drone_colours, outline
from mrope_env.rendering.top_view import add_discs, new_figure


def draw_rounds(log: FlightLog, step: int, rounds: list[Knowledge]) -> Figure:
    """Draw a panel for each round of a step, for the drone that is the last to agree."""
    trees, graph = np.reshape(log.header["trees"], (-1, 3)), np.array(log.header["graph"])
    positions, target = (np.array(log.steps[step][key]) for key in ("positions", "target"))
    errors = np.abs([knowledge.fits - rounds[-1].fits for knowledge in rounds]).max(axis=2)
    drone = int((errors > 1e-3).sum(axis=0).argmax())
    figure, colours = new_figure(max(2.7 * len(rounds), 7.0), 3.5), drone_colours(len(graph))
    panels = figure.subplots(1, len(rounds), sharey=True, squeeze=False)[0]
    for number, (axes, knowledge) in enumerate(zip(panels, rounds, strict=True)):
        known = knowledge.trees[drone, : knowledge.fitted_counts[drone]]
        active = knowledge.active[drone, : knowledge.active_counts[drone]]
        for group, colour in ((trees, "0.85"), (known, "0.35"), (active, TARGET)):
            add_discs(axes, group[:, :2], group[:, 2], facecolor=colour)
        for x, y, radius in active:
            normal = ((x, y) - target) / np.linalg.norm((x, y) - target)
            foot = (x, y) - radius * normal
            axes.axline(foot, foot + normal[::-1] * (1, -1), color=ELLIPSE, linewidth=0.8)
        for other, fit in enumerate(knowledge.fits):
            style = {"linewidth": 2.0} if other == drone else {"linewidth": 0.8, "linestyle": "--"}
            axes.plot(*(outline(fit) + target).T, color=colours[other], **style)
        for pair in np.argwhere(np.triu(graph, 1) > 0):
            axes.plot(*positions[pair].T, color="0.6", linewidth=0.6)
        add_discs(axes, positions, np.full(len(graph), 0.07), facecolor=colours, zorder=3)
        axes.plot(*target, "+", color="black")
        x_range, y_range = target[:, None] + (-1.9, 1.9)
        axes.set(aspect="equal", title=f"round {number}", xlim=x_range, ylim=y_range)
    figure.supxlabel(
        f"Solid: drone {drone}'s ellipse. Dashed: the others'. Trees: red if active, dark if\n"
        "known, and light if unknown. Grey lines are the communication graph.",
        fontsize=9,
    )
    return figure
