"""Connecting to everything that a fleet names, and to nothing else."""

from collections.abc import Callable
from typing import NamedTuple

from mrope_env.hardware.clock import Clock
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.capture import Poses, PoseStream
from mrope_env.hardware.links.link import Link
from mrope_env.hardware.links.turtlebot import Robot, TurtleBot


class Devices(NamedTuple):
    """The pilot's connections to the drones, to motion capture and to the robot."""

    links: list[Link]
    capture: Poses | None = None
    robot: Robot | None = None


Connect = Callable[[Fleet, Clock], Devices]


def connect(fleet: Fleet, clock: Clock) -> Devices:
    """Connect to motion capture and the robot, and start connecting to the drones.

    Only the pilot's process calls this, and so only that imports cflib or rclpy.
    """
    links: list[Link]
    capture: Poses | None = None
    if fleet.link == "cflib" and fleet.needs_capture and fleet.capture is not None:
        capture = PoseStream(fleet.capture)
    robot = None
    if fleet.target.kind == "turtlebot":
        robot = TurtleBot(fleet.target, fleet.connect_timeout)
    if fleet.link == "crazyswarm2":
        from mrope_env.hardware.links.crazyswarm import Server, ServerLink

        capture = server = Server(fleet, clock)
        links = [ServerLink(drone, clock, server) for drone in fleet.drones]
    else:
        from mrope_env.hardware.links.crazyflie import CflibLink

        links = [CflibLink(drone, clock) for drone in fleet.drones]
    return Devices(links, capture, robot)
