"""``mrope swarm``."""

from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from mrope_env import hardware
from mrope_env.agents.loading import load_policy
from mrope_env.cli import options
from mrope_env.cli.arena import rehearsal_scenario
from mrope_env.cli.output import output_folder, print_result, progress_bar, say
from mrope_env.envs.factories import parallel_env
from mrope_env.experiments.flight import fly_mission, with_truth
from mrope_env.files.flight_log import FlightLogWriter
from mrope_env.filters.core.errors import InputError


def _parse_kill(text: str, count: int) -> tuple[int, int]:
    drone, _, step = text.removeprefix("drone_").partition("@")
    if not (drone.isdecimal() and step.isdecimal() and int(drone) < count):
        raise InputError(f"--kill takes DRONE@STEP with a drone under {count}, such as 2@100.")
    return int(drone), int(step)


def _serve_node(network: Path | None, number: int) -> None:
    from mrope_env.swarm.network import read_network
    from mrope_env.swarm.node import Node

    if network is None:
        raise InputError("--node needs --network, the file that the world was given.")
    with closing(Node(read_network(network), number)) as node:
        say(f"Node {number} is listening. Ctrl-C ends it.")
        node.serve()


def swarm(
    context: Context,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    physics: options.Physics = None,
    emulate: Annotated[
        bool, Option("--emulate", help="Fly the hardware emulator in place of a simulation.")
    ] = False,
    fleet: options.Fleet = None,
    map: options.Map = None,
    forest: options.Forest = None,
    n_drones: options.Drones = None,
    target_speed: options.TargetSpeed = None,
    max_cycles: options.MaxCycles = None,
    changes: options.Changes = None,
    policy: options.PolicyName = "tracker",
    mode: Annotated[
        str,
        Option(help="The nodes' filter mode: certified, avoid, guard, or auto for the task's own."),
    ] = "auto",
    loss: Annotated[
        float, Option(help="Drop each message with this probability, from 0 to 1.")
    ] = 0.0,
    delay: Annotated[
        int, Option(help="Delay each message by a random number of steps, from 0 to this.")
    ] = 0,
    links: Annotated[
        str,
        Option(
            help="The links on which --loss and --delay act: all, or neighbours for only the links "
            "between nodes."
        ),
    ] = "all",
    kill: Annotated[
        list[str] | None,
        Option(
            metavar="DRONE@STEP",
            help="Kill a drone's node after this step, as in 2@100. May be given several times.",
        ),
    ] = None,
    network: Annotated[
        Path | None,
        Option(
            help="A network file with the address of each process. By default all use free ports "
            "on 127.0.0.1."
        ),
    ] = None,
    node: Annotated[
        int | None,
        Option(
            help="Run only the node with this number, for a world process that is started "
            "separately. Needs --network."
        ),
    ] = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fly a mission with one process for each drone. Each talks only to its neighbours."""
    from mrope_env.swarm.mailbox import LinkFaults
    from mrope_env.swarm.network import read_network
    from mrope_env.swarm.world import NodeSwarm, OnBoardTracker

    if node is not None:
        options.say_unused(context, "on a node, which the world sets up", but=("node", "network"))
        _serve_node(network, node)
        return
    if not (loss or delay):
        options.say_unused(context, "without --loss or --delay", "links")
    faults = LinkFaults(loss=loss, delay=delay, links=links)
    overrides = options.given_settings(context)
    bare: Any
    if emulate or fleet is not None:
        options.say_unused(context, "on hardware", "physics")
        arena = scenario or (rehearsal_scenario(fleet, overrides) if emulate else None)
        bare = hardware.parallel_env(arena, fleet=fleet, emulate=emulate, **overrides)
    else:
        bare = parallel_env(scenario, **overrides)
    kills = [_parse_kill(text, bare.config.n_drones) for text in kill or ()]
    endpoints = None if network is None else read_network(network)
    with closing(NodeSwarm(bare, mode, policy == "tracker", faults, endpoints)) as env:
        pilot = OnBoardTracker(bare.config.dimensions) if env.on_board else load_policy(policy, env)
        path = output_folder(out, "swarm") / "flight.jsonl"
        with FlightLogWriter(path) as log, progress_bar("Flying", as_json) as bar:

            def on_step(done: int, total: int) -> None:
                bar(done, total)
                for drone in (d for d, step in kills if step == done and d in env.nodes):
                    env.nodes[drone].process.kill()

            labels = {"policy": policy, "mode": env.mode}
            report = fly_mission(env, pilot, seed, log, labels, on_step)
        for drone, step in kills:
            if not 0 < step <= report.steps or drone not in env.nodes:
                say(f"Warning: --kill {drone}@{step} had no effect in these {report.steps} steps.")
        result = with_truth(asdict(report), bare) | env.traffic() | {"log": str(path)}
    print_result(result, as_json)
