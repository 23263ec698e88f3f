"""Fleet files, and what the hardware environment refuses before it contacts anything."""

import pickle
import time

import numpy as np
import pytest

from mrope_env import Config, InputError, hardware
from mrope_env.hardware.fleet import Capture, read_fleet
from mrope_env.hardware.links.capture import PoseStream
from mrope_env.hardware.pilot.setpoints import Setpoints
from tests.hardware.helpers import QUICKLY
from tests.helpers import ROOT, SAVED, invoke, mrope_json, printed_flags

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
    assert env.config.tracking_margin == 0.2 and env.fleet.drones[3].name == "cf4"
    with pytest.raises(InputError, match="allow_unfiltered"):
        env.reset()
    with pytest.raises(InputError, match="cannot be copied"):
        pickle.dumps(env)
    assert env.emulator is None


def test_a_lost_drone_stays_an_obstacle_where_it_really_is():
    config = Config(n_drones=2)
    reference = Setpoints(config, config.limits())
    reference.start(np.array([[0.0, 0.0, 1.0], [0.0, 3.0, 1.0]]), config.given_obstacles())
    trunk = config.given_obstacles().with_columns(np.array([[2.0, 0.0, 0.1]]))
    for _ in range(60):
        reference.commit(np.tile([1.5, 0.0], (2, 1)), 0, trunk, True, {1})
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


def test_crazyswarm_1_and_any_radio(tmp_path):
    (drone,) = read_fleet(SAVED / "fleet_crazyswarm1/crazyflies.yaml").drones
    assert (drone.name, drone.uri) == ("cf7", "radio://0/60/2M/E7E7E7E707")
    assert drone.initial_position == (-3, 0, 0)
    two = "crazyflies:\n- {id: 27, channel: 90, initialPosition: [0, 0, 0]}\n"
    two += "- {id: 3, channel: 80, initialPosition: [1, 0, 0]}"
    uris = [drone.uri for drone in fleet_from(two, tmp_path).drones]
    assert uris == ["radio://1/90/2M/E7E7E7E71B", "radio://0/80/2M/E7E7E7E703"]
    mixed = YAML.replace("//0/80", "//*/60", 2).replace("//0/80", "//*/80", 1)
    assert [drone.radio for drone in fleet_from(mixed, tmp_path).drones] == ["1", "1", "0", "0"]


def test_a_forks_keys_and_an_unknown_capture_system_only_warn(tmp_path):
    (tmp_path / "motion_capture.yaml").write_text("node: {ros__parameters: {type: homemade}}")
    with pytest.warns(UserWarning) as notices:
        fleet = fleet_from(YAML.replace("  cf3:\n", "  cf3:\n    led: red\n"), tmp_path)
    assert len(fleet.drones) == 4 and fleet.capture is None
    assert ["led" in str(notices[0].message), "homemade" in str(notices[1].message)] == [True] * 2


@pytest.mark.parametrize(
    ("name", "count", "refusal"),
    [
        ("one_drone", 1, None),
        ("any_radio", 4, None),
        ("crazyswarm1", 1, None),
        ("near_default_pillar", 4, r"pillar at \(-0.6, -0.75\).*--scenario"),
    ],
)
def test_other_labs_fleets_are_ready_to_rehearse(name, count, refusal, tmp_path):
    command = ["fly", *QUICKLY, "--check", "--fleet", SAVED / f"fleet_{name}/crazyflies.yaml"]
    if refusal:
        with pytest.raises(InputError, match=refusal) as refused:
            invoke(*command)
        command += printed_flags(str(refused.value))
    result = mrope_json(*command, cwd=tmp_path)
    assert result["ready"] and len(result["voltages"]) == count
