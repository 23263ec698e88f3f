"""Still pictures, frames, and the pace of ``render_mode="human"``."""

import numpy as np
import pytest
from matplotlib.collections import EllipseCollection

from mrope_env.files.flight_log import read_flight_log
from mrope_env.rendering.replay import draw_flight, frames_of
from mrope_env.rendering.top_view import new_figure
from mrope_env.simulation import viewer
from tests.helpers import hold, invoke, make


def drawn(preset, folder):
    invoke("run", "--preset", preset, "--max-cycles", 40, "--no-picture", "--out", folder)
    log, axes = read_flight_log(folder), new_figure(4, 4).subplots()
    return log, axes, {entry.get_label() for entry in draw_flight(axes, log)}


def test_with_walkers_every_disc_is_of_the_same_moment(tmp_path):
    log, axes, labels = drawn("crowd", tmp_path)
    last, trees = log.steps[-1], log.header["trees"]
    discs = [c.get_offsets() for c in axes.collections if isinstance(c, EllipseCollection)]
    expected = [row[:2] for row in (*trees, *last["positions"], last["target"], *last["walkers"])]
    assert sorted(np.vstack(discs).tolist()) == sorted(expected)
    assert labels == {"drone", "target", "its path", "tree", "walker", "safe ellipse"}


def test_a_rooms_legend_tells_low_obstacles_from_hanging_ones(tmp_path):
    log, _, labels = drawn("room", tmp_path)
    assert labels >= {"drone", "drone, earlier", "goal", "low obstacle", "hanging obstacle"}
    assert next(frames_of(log)).shape == (480, 960, 3)


@pytest.mark.parametrize("physics", ["point_mass", "pybullet"])
def test_a_frame_shows_a_climb_that_the_view_from_above_cannot(physics):
    env = make("guard", preset="room", physics=physics, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(12):
        env.step(hold(env, (0, 0, 1)))
    changed = (first != env.render()).any(axis=2)[40:]
    env.close()
    assert changed[:, 480:].sum() > 200 + 3 * changed[:, :480].sum()


class Clock:
    def __init__(self):
        self.now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.mark.parametrize(("drawing", "least_frames"), [(0.0, 40), (0.05, 40), (0.25, 12)])
def test_human_mode_keeps_to_real_time_however_slow_the_window(drawing, least_frames, monkeypatch):
    clock, shown = Clock(), []
    monkeypatch.setattr(viewer, "time", clock)
    monkeypatch.setattr(viewer.Viewer, "_frame", lambda *_: clock.sleep(drawing))
    monkeypatch.setattr(viewer.Viewer, "_show", shown.append)
    env = make("guard", render_mode="human")
    for _ in range(2):
        clock.sleep(30.0)  # a pause between episodes is not caught up with
        began, _ = clock.now, shown.clear()
        env.reset(seed=0)
        for _ in range(40):
            env.step(hold(env))
        assert clock.now - began == pytest.approx(4.0, abs=0.3) and len(shown) >= least_frames
