import time
from contextlib import closing, contextmanager

from mrope_env import hardware
from mrope_env.agents.loading import load_policy
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fleet

SMALL = {"n_drones": 2, "max_cycles": 40, "altitude": 0.6}
SIMULATED = {"emulate": True, "clock": "simulated"}
QUICKLY = "--emulate", "--clock", "simulated"
PLACES = (-3, 0.55, 0), (-3, -0.55, 0)


@contextmanager
def rehearsal(*faults, **settings):
    swarm = hardware.parallel_env(
        hardware.PAPER_ARENA, faults=faults, **(SIMULATED | SMALL | settings)
    )
    with closing(SafetyFilterWrapper(swarm)) as env:
        yield env


def pair(positions=((-2.5, 0, 0), (-3.5, 0, 0)), parameters=(), **settings):
    drones = [
        {"name": f"cf{k}", "uri": f"udp://127.0.0.1:{k}", "initial_position": position}
        for k, position in enumerate(positions, start=1)
    ]
    for drone in drones:
        drone["parameters"] = {"ctrlMel.mass": 0.0318} | dict(parameters)
    return Fleet(drones=drones, **settings)


def fly(env, policy="tracker"):
    return fly_mission(env, load_policy(policy, env), seed=0)


def said(env):
    return " ".join(event.message for event in env.unwrapped.events)


def wait_until(condition, timeout=20):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_landed(emulator, but=(), touchdown=0.5):
    """All is still, and every drone but those named has come down gently and can fly again."""
    assert emulator.clock.wait_until(lambda: not emulator.truth()["motors_on"], 20)
    truth = emulator.truth()
    assert truth["collisions"] == 0 and truth["robot_speed"] == 0.0
    assert truth["high_level_commands"] == 0  # landings are streamed too
    for drone, position, speed in zip(
        emulator.fleet.drones, truth["positions"], truth["hardest_landings"], strict=True
    ):
        if drone.name not in but:
            assert position[2] < 0.02 and speed < touchdown and drone.name not in truth["locked"]
            assert drone.name not in truth["fallen"] + truth["left_arena"]
    return truth
