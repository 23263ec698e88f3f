"""One process for each drone."""

import pickle
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrope_env
from benchmarks.referee import least_distances, room_to_obstacles
from mrope_env.agents import AggregativeTracker, RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.swarm.exchanges import Averager, Links
from mrope_env.swarm.mailbox import LinkFaults
from mrope_env.swarm.network import link_key, loopback_network, open_session
from mrope_env.swarm.node import read_setup
from mrope_env.swarm.wire import LARGEST_PAYLOAD, WORLD, Kind, MalformedError, Stamp, decode, encode
from mrope_env.swarm.world import NodeSwarm, OnBoardTracker
from tests.helpers import LAB, MAPS, brief_and_long, episode, long, mrope_json, python

SCENARIO = {"target_speed": 0.5, "sensing_range": 1.6}
pytestmark = pytest.mark.filterwarnings("ignore:sensing_range")


@pytest.fixture(scope="module")
def nodes():
    with closing(NodeSwarm(mrope_env.parallel_env(**SCENARIO))) as env:
        yield env


@pytest.fixture
def env(nodes):
    nodes.on_board, nodes.faults, nodes.max_cycles = True, LinkFaults(), None
    return nodes


def states_of(env, policy, seed):
    return [env.unwrapped.snapshot() for _ in episode(env, policy, seed)]


@pytest.mark.parametrize("on_board", [True, False])
@brief_and_long("steps", 60, None)
def test_without_faults_it_is_the_single_process_run(env, on_board, steps):
    single = SafetyFilterWrapper(mrope_env.parallel_env(**SCENARIO), compression="consensus")
    env.on_board, env.max_cycles, single.max_cycles = on_board, steps, steps
    apart = states_of(env, OnBoardTracker() if on_board else RandomPolicy(env), seed=1)
    together = states_of(single, (AggregativeTracker if on_board else RandomPolicy)(single), seed=1)
    assert (
        np.abs([a.positions - b.positions for a, b in zip(apart, together, strict=True)]).max()
        < 1e-6
    )
    assert env.traffic()["backups"] == 0


@pytest.mark.parametrize("mode", ["avoid", "certified"])
def test_nodes_among_polygons_match_the_single_process_run(mode):
    def build():
        scenario = SCENARIO | LAB | {"target_path": [[-1, 0.8], [1, 0.8]], "n_drones": 2}
        return mrope_env.parallel_env(**scenario)

    single = SafetyFilterWrapper(build(), mode, compression="consensus")
    with closing(NodeSwarm(build(), mode, on_board=False)) as env:
        apart, together = (states_of(e, RamTreePolicy(e), seed=0) for e in (env, single))
    assert room_to_obstacles(apart[-1].trace, 0.0, (), LAB["polygons"]) >= 0.17 - 1e-7
    np.testing.assert_allclose(apart[-1].positions, together[-1].positions, atol=1e-6)


def test_nodes_follow_the_same_routes_on_a_map():
    def build(**more):
        return mrope_env.parallel_env(map=MAPS / "dynobench_two_boxes.yaml", max_cycles=40, **more)

    single = SafetyFilterWrapper(build(give_way=False), compression="consensus")
    together = states_of(single, AggregativeTracker(single), seed=0)
    with closing(NodeSwarm(build(), "auto")) as env:
        apart = states_of(env, OnBoardTracker(), seed=0)
    np.testing.assert_allclose(apart[-1].positions, together[-1].positions, atol=1e-6)


@pytest.mark.parametrize(("task", "count"), [("room", 3), ("winding", 2)])
def test_nodes_in_three_dimensions_match_the_single_process_run(task, count):
    def build():
        return mrope_env.parallel_env(preset=task, dimensions=3, n_drones=count, max_cycles=70)

    single = SafetyFilterWrapper(build(), compression="consensus")
    together = states_of(single, AggregativeTracker(single), seed=0)
    with closing(NodeSwarm(build(), "auto")) as env:
        apart = states_of(env, OnBoardTracker(3), seed=0)
    np.testing.assert_allclose(apart[-1].positions, together[-1].positions, atol=1e-6)


@pytest.mark.parametrize("policy", [None, RamDronePolicy, *long(RandomPolicy, RamTreePolicy)])
def test_loss_and_delay_cause_no_collision(env, policy, monkeypatch):
    monkeypatch.setattr(env, "_round_timeout", 0.1)  # a message that takes longer is one more fault
    env.on_board, env.faults = (
        policy is None,
        LinkFaults(loss=0.2, delay=2 if policy is None else 1),
    )
    states = states_of(env, policy(env) if policy else OnBoardTracker(), seed=2)
    apart, to_bark = np.min([least_distances(s.trace, s.trees) for s in states], axis=0)
    assert apart > 0.319 and to_bark > 0.169
    traffic = env.traffic()
    assert min(traffic["backups"], traffic["dropped"]["lost"], traffic["dropped"]["late"]) > 50


def test_the_team_tracks_through_loss_between_neighbours(env):
    env.faults = LinkFaults(loss=0.3, links="neighbours")
    states = states_of(env, OnBoardTracker(), seed=3)
    assert np.linalg.norm(states[-20].positions.mean(axis=0) - states[-20].target) < 0.05


def test_malformed_and_replayed_messages_are_dropped_and_counted(env):
    env.max_cycles = 20
    clean = states_of(env, OnBoardTracker(), seed=4)[-1].positions
    with closing(open_session(env.network, [], [env.network.nodes[0]])) as session:
        for step, _ in enumerate(episode(env, OnBoardTracker(), seed=4)):
            if step == 5:
                friend = int(np.flatnonzero(env.unwrapped.graph()[0])[1])
                old = Stamp(env._mailbox.episode, 2, Kind.PLAN)
                publisher = session.declare_publisher(link_key(friend, 0))
                while not publisher.matching_status.matching:
                    time.sleep(0.01)
                for data in (
                    pickle.dumps("not a message"),
                    encode(friend, old._replace(step=7), np.full(8, np.nan)),
                    encode(friend, old._replace(step=10**6), np.ones(8)),
                    encode(WORLD, old._replace(step=7), np.ones(8)),
                    encode(friend, old, np.ones(8)),
                    encode(friend, old._replace(episode=1, step=7), np.ones(8)),
                ):
                    publisher.put(data)
    assert env.traffic()["dropped"] == {"malformed": 4, "replayed": 2, "lost": 0, "late": 0}
    assert (env.unwrapped.snapshot().positions == clean).all()


def test_a_killed_node_stops_its_drone_and_the_others_go_on(env):
    states = []
    for _ in episode(env, OnBoardTracker(), seed=0):
        states.append(env.unwrapped.snapshot())
        if len(states) == 10:
            ahead = (states[-1].positions - states[-1].target) @ states[-1].velocities.mean(axis=0)
            victim = int(ahead.argmax())  # the others must get past it
            env.nodes[victim].process.kill()
    last = states[-1]
    assert env.traffic()["backups"] == len(states) - 10
    assert np.abs(last.velocities[victim]).max() < 1e-6
    assert np.linalg.norm(np.delete(last.positions, victim, 0).mean(axis=0) - last.target) < 0.15
    assert min(least_distances(s.trace, s.trees)[0] for s in states) > 0.319


@given(st.binary(max_size=120), st.sampled_from(Kind), st.integers(0, 30))
def test_any_bytes_decode_to_finite_values_or_are_refused(junk, kind, kept):
    with suppress(MalformedError):
        assert np.isfinite(decode(encode(0, Stamp(1, 1, kind), "")[:kept] + junk).values).all()


def test_another_version_or_a_setup_that_names_a_file_is_refused():
    message = bytearray(encode(0, Stamp(1, 1, Kind.READY), ""))
    assert decode(bytes(message)).sender == 0
    message[2] += 1
    with pytest.raises(MalformedError, match="version"):
        decode(bytes(message))
    with pytest.raises(MalformedError, match="no files"):
        read_setup('{"config": {"forest": "stand.csv"}}', 0)


def test_lost_messages_leave_no_bias_in_the_average():
    rng, x = np.random.default_rng(0), np.arange(12.0).reshape(3, 2, 2)
    mean, links = (
        x.mean(axis=0),
        [Links(None, dict.fromkeys(js, 1 / 3), 0) for js in ([1], [0, 2], [1])],
    )
    averagers = [Averager(link) for link in links]
    for turn in range(300):
        sent = {
            (i, j): np.r_[x[i].ravel(), f]
            for i, a in enumerate(averagers)
            for j, f in a._flows.items()
        }
        for i, link in enumerate(links):
            heard = {j: sent[j, i] for j in link.weights if turn >= 100 or rng.random() > 0.5}
            link.swap = lambda *_, heard=heard: heard
            x[i] += averagers[i].pull(turn, x[i])
        if turn == 3:
            assert np.abs(x.mean(axis=0) - mean).max() > 0.1
    np.testing.assert_allclose(x, [mean] * 3, atol=1e-9)


def test_a_node_started_by_hand_joins(tmp_path):
    (tmp_path / "net.json").write_text(
        loopback_network(2).model_copy(update={"elsewhere": (1,)}).model_dump_json()
    )
    command = [sys.executable, "-m", "mrope_env", "swarm", "--network", "net.json"]
    with subprocess.Popen([*command, "--node", "1"], cwd=tmp_path) as node:
        try:
            options = ("--n-drones", 2, "--max-cycles", 20, "--physics", "pybullet")
            result = mrope_json(*command[3:], *options, cwd=tmp_path)
        finally:
            node.terminate()
    assert result["success"] and result["backups"] == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=str)
def test_no_child_outlives_the_world(number, tmp_path):
    command = [
        sys.executable,
        "-m",
        "mrope_env",
        "swarm",
        "--n-drones",
        "2",
        "--out",
        "out",
        "--json",
    ]
    with subprocess.Popen(command, cwd=tmp_path) as world:
        log = tmp_path / "out" / "flight.jsonl"
        while world.poll() is None and not (log.exists() and log.stat().st_size):
            time.sleep(0.02)
        children = psutil.Process(world.pid).children()
        world.send_signal(number)
    assert len(children) == 2
    _, alive = psutil.wait_procs(children, timeout=10)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


@pytest.mark.realtime
def test_the_nodes_fly_the_emulated_hardware(tmp_path):
    result = mrope_json("swarm", "--emulate", "--n-drones", 3, "--max-cycles", 20, cwd=tmp_path)
    assert (result["success"], result["collisions"], result["locked"]) == (True, 0, [])


def test_a_set_up_that_no_node_would_accept_is_refused_at_once(env, monkeypatch):
    stamp = Stamp(1, 0, Kind.SETUP)
    assert len(decode(encode(WORLD, stamp, " " * LARGEST_PAYLOAD)).text) == LARGEST_PAYLOAD
    with pytest.raises(MalformedError):
        decode(encode(WORLD, stamp, " " * (LARGEST_PAYLOAD + 1)))
    monkeypatch.setattr("mrope_env.swarm.world.LARGEST_PAYLOAD", 100)
    with pytest.raises(mrope_env.InputError, match="Crop the map"):
        env.reset(seed=0)


def test_a_process_that_leaves_its_session_open_exits_cleanly():
    script = """
import os, sys
from mrope_env.swarm.network import WORLD, Radio, loopback_network
for _ in range(8):
    if not (child := os.fork()):
        network = loopback_network(1)
        radios = [Radio(network, me, lambda *_: None) for me in (WORLD, 0)]
        sys.exit()
    print(os.waitpid(child, 0)[1], flush=True)
"""
    assert python("-c", script, timeout=60).stdout.split() == ["0"] * 8
