"""Rerun recordings, read back with Rerun's own reader, and the live viewer."""

import shutil
from collections import defaultdict
from contextlib import suppress
from subprocess import DEVNULL
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import rerun as rr

from mrope_env import InputError
from mrope_env.files.flight_log import read_flight_log
from mrope_env.rendering import live
from tests.helpers import FIXTURES, invoke, mrope_json

SIDES = {"x_min": -5, "x_max": 5, "y_min": -5, "y_max": 5, "floor": 0, "ceiling": 3}


def read_back(path):
    """Return each entity's component as a list of (time, value), with None for a fixed one."""
    found = defaultdict(list)
    for chunk in rr.chunk.RrdReader(path).stream():
        batch = chunk.to_record_batch()
        times = [None] if chunk.is_static else batch["time"].cast("int64").to_numpy() / 1e9
        for name in (name for name in batch.schema.names if ":" in name):
            values = zip(times, batch[name].to_pylist(), strict=False)
            found[chunk.entity_path, name.split(":")[1]] += values
    return {key: sorted(rows, key=lambda row: row[0] or 0.0) for key, rows in found.items()}


def values(recording, entity, component):
    return [value for _, value in recording[entity, component]]


@pytest.fixture(scope="module", params=["room", "crowd"])
def flight(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    options = "--preset", request.param, "--policy", "random", "--max-cycles", 60, "--no-picture"
    invoke("run", *options, "--set", "disturbance=0.3", "--out", folder, "--rrd", folder / "a.rrd")
    return read_flight_log(folder), read_back(folder / "a.rrd")


def test_a_recording_holds_what_the_flight_log_does(flight):
    log, recording = flight

    def agree(entity, component, expected):
        np.testing.assert_allclose(values(recording, entity, component), expected, atol=1e-5)

    def in_space(rows, z):
        return np.pad(rows, ((0, 0), (0, 0), (0, 3 - rows.shape[2])), constant_values=z)

    bodies, room = in_space(log.series("positions"), 1.0), bool(log.header["goals"])
    times = [time for time, _ in recording["/world/bodies", "positions"]]
    np.testing.assert_allclose(times, log.series("time"), atol=1e-8)
    agree("/world/bodies", "positions", bodies)
    agree("/world/references", "positions", in_space(log.series("reference_positions"), 1.0))
    agree("/world/gaps", "half_sizes", [[[0.16, 0.16, 0.4 * room]]] * len(times))
    for key in ("actions", "applied_actions"):
        actions = np.array([step[key] for step in log.steps[1:]])
        agree(f"/world/{key}", "vectors", 0.6 * in_space(actions, 0.0))
        agree(f"/world/{key}", "origins", bodies[1:])
    agree("/clearance/drones", "scalars", log.series("drone_distance")[:, None] - 0.2)
    agree("/clearance/obstacles", "scalars", log.series("tree_clearance")[:, None])
    agree("/deviation/bodies", "scalars", log.series("deviations").max(axis=1, keepdims=True))
    agree("/world/trees", "radii", [[tree[2] for tree in log.header["trees"]]])
    if room:
        agree("/world/goals", "centers", [log.header["goals"]])
        return
    walkers = np.array(values(recording, "/world/walkers", "centers"))
    np.testing.assert_allclose(walkers[..., :2], log.series("walkers")[..., :2], atol=1e-5)
    rings = np.array(values(recording, "/world/ellipse", "strips"))[:, 0, :-1, :2]
    np.testing.assert_allclose(rings.mean(axis=1), log.series("ellipse")[:, 3:], atol=1e-4)


def test_a_line_leads_from_each_overruled_drone_to_its_cause(flight):
    log, recording = flight
    lines, labels = (values(recording, "/world/causes", part) for part in ("strips", "labels"))
    trees, kinds = np.array(log.header["trees"], dtype=float), set()
    for step, strips, texts in zip(log.steps[1:], lines[1:], labels[1:], strict=True):
        changed = np.array(step["intervention"]) > 1e-4
        assert not (changed & (np.array(step["causes"]) == "none")).any()
        drones = [k for k, point in enumerate(step["cause_points"]) if point is not None]
        assert texts == [step["causes"][k] for k in drones]
        for drone, (start, end), text in zip(drones, np.array(strips), texts, strict=True):
            kind, index = (*text.split(": ")[1].split(), 0)[:2]
            kinds.add(kind)
            np.testing.assert_allclose(start[:2], step["positions"][drone][:2], atol=1e-5)
            if kind == "drone":
                np.testing.assert_allclose(end[:2], step["positions"][int(index)][:2], atol=1e-5)
            if kind == "tree":
                x, y, radius = trees[int(index), :3]
                assert np.hypot(end[0] - x, end[1] - y) == pytest.approx(radius, abs=1e-5)
            if kind in SIDES:
                assert end[list(SIDES).index(kind) // 2] == SIDES[kind]
    assert kinds >= ({"drone", "ceiling"} if log.header["goals"] else {"drone"})


@pytest.mark.parametrize("folder", ["v1", "v2", "v6"])
def test_every_version_of_the_flight_log_opens(folder, tmp_path):
    shutil.copy(FIXTURES / folder / "flight.jsonl", tmp_path)
    assert mrope_json("replay", ".", "--rrd", "a.rrd", cwd=tmp_path)["rrd"] == "a.rrd"
    recording, log = read_back(tmp_path / "a.rrd"), read_flight_log(tmp_path)
    bodies = np.array(values(recording, "/world/bodies", "positions"))
    np.testing.assert_allclose(bodies[..., :2], log.series("positions")[..., :2], atol=1e-5)
    np.testing.assert_allclose(bodies[..., 2], log.series("altitudes"), atol=1e-5)
    assert (("/world/polygons", "vertex_positions") in recording) == (folder != "v1")


def test_survey_coordinates_keep_their_precision(tmp_path):
    path = "target_path=[[512300,5432100],[512302,5432100]]"
    options = "--set", path, "--set", "forest=[[512301,5432102,0.1]]", "--max-cycles", 5
    invoke("run", *options, "--no-picture", "--out", tmp_path, "--rrd", tmp_path / "a.rrd")
    bodies = np.array(values(read_back(tmp_path / "a.rrd"), "/world/bodies", "positions"))
    expected = read_flight_log(tmp_path).series("positions") - (512300, 5432100)
    np.testing.assert_allclose(bodies[..., :2], expected, atol=1e-5)


def test_mistakes_are_refused_before_the_flight(tmp_path):
    for options, message in ((["--viewer"], "needs a display"), (["--rrd", "a.txt"], ".rrd")):
        with pytest.raises(InputError, match=message):
            invoke("run", *options, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.fixture
def viewers(monkeypatch, tmp_path):
    """Have the real viewer write what it gets to a file, in place of a window."""
    started = []

    def headless(command, **options):
        started.append(psutil.Popen([*command, "--save", tmp_path / "b.rrd"], **options))
        return started[-1]

    def processes():
        running = (first for first in started if first.poll() is None)
        return [process for first in running for process in (first, *first.children(True))]

    monkeypatch.setenv("DISPLAY", ":none")
    monkeypatch.setenv("FORCE_RERUN_ANALYTICS", "1")
    monkeypatch.setattr(live, "subprocess", SimpleNamespace(Popen=headless, DEVNULL=DEVNULL))
    yield processes
    for process in processes():
        with suppress(psutil.NoSuchProcess):
            process.kill()


def test_a_live_viewer_gets_the_whole_flight_on_loopback_alone(viewers, tmp_path):
    options = "--preset", "room", "--max-cycles", 20, "--no-picture", "--out", tmp_path
    assert invoke("run", *options, "--viewer").exit_code == 0
    sockets = [socket for process in viewers() for socket in process.net_connections()]
    assert {end.ip for s in sockets for end in (s.laddr, s.raddr) if end} == {"127.0.0.1"}
    variables = viewers()[-1].environ()
    assert variables["CI"] and "FORCE_RERUN_ANALYTICS" not in variables
    viewers()[-1].send_signal(2)
    psutil.wait_procs(viewers()[-1:], timeout=20)
    bodies = values(read_back(tmp_path / "b.rrd"), "/world/bodies", "positions")
    np.testing.assert_allclose(bodies, read_flight_log(tmp_path).series("positions"), atol=1e-5)


def test_a_viewer_that_is_closed_does_not_stop_the_flight(viewers, caplog, monkeypatch):
    monkeypatch.setattr(live, "_PATIENCE", 0.5)
    view, log = live.LiveView(), read_flight_log(FIXTURES / "v2" / "flight.jsonl")
    viewers()[-1].kill()
    for record in (log.header, *({"kind": "step"} | step for step in log.steps)):
        view(record)
    view.close()
    assert "live view has stopped" in caplog.text or "is behind" in caplog.text
