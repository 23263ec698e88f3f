"""Fleet files, and what the hardware environment refuses before it contacts anything."""

import pickle
import time

import numpy as np
import pytest

from mrope_env import Config, InputError, hardware
from mrope_env.hardware.capture import PoseStream
from mrope_env.hardware.fleet import Capture, read_fleet
from mrope_env.hardware.setpoints import Setpoints
from tests.helpers import ROOT

LAB = ROOT / "examples" / "lab"
YAML = (LAB / "crazyflies.yaml").read_text()


def fleet_from(text, folder, name="crazyflies.yaml", encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return read_fleet(folder / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_crazyflies_yaml(encoding, tmp_path):
    (tmp_path / "motion_capture.yaml").write_text(
        "/motion_capture_tracking:\n  ros__parameters: {type: optitrack, hostname: 127.0.0.1}\n"
    )
    text = YAML.replace("true", "false", 1).replace(
        "  cf3:\n", "  cf3:\n    firmware_params: {ctrlMel: {mass: 0.035}}\n"
    )
    fleet = fleet_from(text, tmp_path, encoding=encoding)
    assert [drone.name for drone in fleet.drones] == ["cf2", "cf3", "cf4"]
    assert fleet.drones[0].parameters == {"locSrv.extPosStdDev": 0.001, "ctrlMel.mass": 0.029}
    assert fleet.drones[1].parameters["ctrlMel.mass"] == 0.035
    assert (fleet.positioning, fleet.capture.kind) == ("capture", "optitrack")


def test_crazyflies_yaml_variants(tmp_path):
    old = YAML.replace("fileversion: 3\n", "").replace("tracking: vendor", "enabled: false")
    assert fleet_from(old, tmp_path).positioning == "onboard"
    with pytest.warns(UserWarning, match="rigid body"):
        fleet_from(YAML.replace("vendor", "librigidbodytracker"), tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("E702", "E701", "used 2 times"),
        ("radio://0/80/2M/E7E7E7E701", "E7E7E7E701", "must look like radio://"),
        ("initial_position", "inital_position", "Did you mean 'initial_position'"),
        ("type: marked", "type: marker", "Did you mean 'marked'"),
        ("fileversion: 3", "fileversion: 4", "Upgrade"),
        ("true", "false", "no enabled Crazyflie"),
        ("[-2.5, 0.0, 0.0]", "[-2.5, 0.0]", "initial_position"),
    ],
)
def test_a_bad_fleet_names_the_cause(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fleet_from(YAML.replace(old, new), tmp_path)


def on_one_radio(count, **settings):
    drones = [
        {"name": f"cf{k}", "uri": f"radio://0/80/2M/E7E7E7E7{k:02}", "initial_position": (k, 0, 0)}
        for k in range(count)
    ]
    return hardware.Fleet(drones=drones, **settings)


def test_the_radio_budget_draws_a_warning():
    with pytest.warns(UserWarning, match="600 packets/s to 6 drones"):
        hardware.parallel_env(fleet=on_one_radio(6), emulate=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Name the drones"),
        ({"fleet": LAB / "fleet.toml"}, "needs arena"),
        ({"fleet": LAB / "crazyflies.yaml", "arena": (9, 4)}, "no capture system"),
        ({"fleet": LAB / "fleet.toml", "emulate": True, "n_drones": 5}, "the fleet has 4"),
        ({"fleet": LAB / "fleet.toml", "emulate": True, "target_speed": 0.5}, "robot's max_speed"),
        ({"fleet": LAB / "fleet.toml", "faults": [hardware.Fault(kind="gust")]}, "only into"),
    ],
)
def test_what_cannot_fly_is_refused(arguments, message, monkeypatch):
    monkeypatch.delenv("MROPE_FLEET", raising=False)
    with pytest.raises(InputError, match=message):
        hardware.parallel_env(**arguments)


def test_flying_unfiltered_needs_an_opt_in(monkeypatch):
    monkeypatch.setenv("MROPE_FLEET", str(LAB / "fleet.toml"))
    env = hardware.parallel_env(hardware.PAPER_ARENA, emulate=True)
    assert env.config.tracking_margin == 0.26 and env.fleet.drones[3].name == "cf4"
    with pytest.raises(InputError, match="allow_unfiltered"):
        env.reset()
    with pytest.raises(InputError, match="cannot be copied"):
        pickle.dumps(env)
    assert env.emulator is None


def test_a_lost_drone_stays_an_obstacle_where_it_really_is():
    config = Config(n_drones=2)
    reference = Setpoints(config, config.limits())
    reference.start(np.array([[0.0, 0.0, 1.0], [0.0, 3.0, 1.0]]), np.zeros((0, 3)))
    for _ in range(60):
        reference.commit(np.tile([1.5, 0.0], (2, 1)), 0, np.array([[2.0, 0.0, 0.1]]), True, {1})
    np.testing.assert_allclose(reference.positions[0], [[2.0 - 0.27, 0.0], [0.0, 3.0]], atol=0.01)


def test_poses_from_the_real_motioncapture_package():
    options = {"rigid_bodies": "cf1(1,2,0.5,0.7071068,0,0,0.7071068)", "frequency": "20"}
    stream = PoseStream(Capture(kind="mock", hostname="127.0.0.1", options=options))
    for _ in range(500):
        if "cf1" not in stream.poses:
            time.sleep(0.01)
    stream.close()
    pose = stream.poses["cf1"]
    assert (*pose.position, pose.yaw, pose.tilt) == pytest.approx((1, 2, 0.5, 1.5708, 0), abs=1e-3)
