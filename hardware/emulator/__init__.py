"""The emulator, which stands in for a lab so that a flight can be rehearsed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice
from mrope_env.hardware.clock import Clock, SimulatedClock
from mrope_env.hardware.emulator.faults import Fault
from mrope_env.hardware.emulator.radio import connect_by_dongles
from mrope_env.hardware.fleet import Capture, Drone, Fleet, Target
from mrope_env.hardware.landing import landing_places
from mrope_env.hardware.links.devices import Connect, connect
from mrope_env.simulation.remote import Local, Remote
from mrope_env.world.mission import Mission

LOOPBACK = "127.0.0.1"
_TIMEOUT = 120.0  # (s) long enough for the emulator to compile its kernels


def _start_lab(*arguments: Any) -> Any:
    from mrope_env.hardware.emulator.server import ServedLab

    return ServedLab(*arguments)


def _radio_uris(fleet: Fleet) -> list[str]:
    """Return each drone's address on the mock dongles. Drones with no radio share one in fours."""
    names = [drone.radio or f"spare {k // 4}" for k, drone in enumerate(fleet.drones)]
    dongles = list(dict.fromkeys(names))
    return [f"radio://{dongles.index(name)}/80/2M/E7E7E7E7{k:02X}" for k, name in enumerate(names)]


class Emulator:
    """The emulated lab of a rehearsal. Get it from ``env.unwrapped.emulator`` after connecting.

    It runs in a process of its own, unless the clock is simulated.

    Attributes:
        fleet: The fleet that is rehearsed. On the real clock, every address in it has been replaced
            by one of the emulator's.
        connect: The function that the pilot must connect with. In a rehearsal with radios it
            installs the mock dongles, without which the packets would go to a real radio.
        clock: The clock that the emulator runs on.
    """

    def __init__(
        self,
        config: Config,
        fleet: Fleet,
        layout: Mission,
        faults: Sequence[Fault] = (),
        radio: bool = False,
        clock: Clock | None = None,
    ) -> None:
        self.fleet, self._radio, self.clock = fleet, radio, clock or Clock()
        self.connect: Connect
        self._lab: Local | Remote
        for fault in faults:
            self._check(fault)
        arguments = config, fleet, layout, list(faults)
        if isinstance(clock, SimulatedClock):
            from mrope_env.hardware.emulator.simulated import SimulatedLab

            lab = SimulatedLab(*arguments, clock)
            self._lab, self.connect = Local(lab), lab.connect
        else:
            self._lab = Remote("The emulator", _start_lab, *arguments, radio)
            self._readdress(*self._lab.call("ports", timeout=_TIMEOUT))

    def _readdress(self, links: list[int], capture: int, bridge: int) -> None:
        fleet, radio = self.fleet, self._radio
        self.connect = partial(connect_by_dongles, links) if radio else connect
        uris = _radio_uris(fleet) if radio else [f"udp://{LOOPBACK}:{port}" for port in links]
        drones = (d.model_copy(update={"uri": u}) for d, u in zip(fleet.drones, uris, strict=True))
        address = {"rosbridge_host": LOOPBACK, "rosbridge_port": bridge}
        self.fleet = fleet.model_copy(
            update={
                "link": "cflib",  # a lab's server would fly the real drones
                "drones": tuple(drones),
                "capture": Capture(kind="emulated", hostname=f"{LOOPBACK}:{capture}"),
                "target": fleet.target.model_copy(update=address),
            }
        )

    def _check(self, fault: Fault) -> None:
        fleet = self.fleet
        if fault.drone is not None:
            bodies = *(drone.name for drone in fleet.drones), *fleet.obstacles, fleet.target.body
            check_choice("drone", fault.drone, list(filter(None, bodies)))
        if fault.kind in ("lost_acks", "usb_error") and not self._radio:
            raise InputError(f"{fault.kind} is a radio's fault. Add emulate='radio' (--radio).")

    def inject(self, fault: Fault) -> None:
        """Add a fault to a rehearsal that is under way.

        Args:
            fault: The fault. It starts now, unless its ``after`` is set.
        """
        self._check(fault)
        self._lab.call("ask", "inject", fault, timeout=_TIMEOUT)

    def truth(self) -> dict[str, Any]:
        """Return what has really happened in the emulated lab, whatever the pilot has measured.

        The result is a dict with these keys. Counts and extremes cover the whole rehearsal.

        - ``collisions``: how many drones have touched an obstacle or another drone.
        - ``min_drone_distance``: the least distance between two drones' centres (m).
        - ``min_tree_clearance``: the least distance from a drone's rim to an obstacle (m).
        - ``positions``, ``headings``: each drone's x, y and z (m), and its yaw (rad).
        - ``hardest_landings``: each drone's greatest speed on meeting the floor (m/s).
        - ``fallen``, ``left_arena``: the names of the drones that have done so.
        - ``motors_on``, ``armed``, ``locked``: the names of the drones in that state now.
        - ``high_level_commands``: how many packets the high-level commanders have received.
        - ``robot_speed``: the speed that the ground robot was last given (m/s).
        """
        return self._lab.call("ask", "truth", timeout=_TIMEOUT)

    def setpoint_times(self) -> list[list[float]]:
        """Return, for each drone, the times (s) at which its full-state setpoints arrived."""
        return self._lab.call("ask", "setpoint_times", timeout=_TIMEOUT)

    def close(self) -> None:
        """End the emulation."""
        self._lab.close()


def stand_in_fleet(config: Config) -> Fleet:
    """Make up a lab for a scenario. Its addresses and places are filled in by ``rehearse``."""
    drones = (
        Drone(name=f"cf{k}", uri=f"udp://{LOOPBACK}:{k}", initial_position=(0.0, 0.0, 0.0))
        for k in range(1, config.n_drones + 1)
    )
    robot = Target(kind="turtlebot", body="turtlebot", rosbridge_host=LOOPBACK)
    drivable = config.target_speed <= robot.max_speed and config.randomize.target_speed is None
    drivable &= config.objective == "track"
    ceiling = config.altitude + 1.5
    if config.dimensions == 3:
        places = np.ravel(
            [row[2:] for row in (config.start_positions or ()) + (config.goals or ())]
        )
        highest = max([config.headroom, *places])
        ceiling = config.ceiling or max(ceiling, highest + 1.5)
    return Fleet(
        drones=tuple(drones), target=robot if drivable else Target(), ceiling=min(ceiling, 30.0)
    )


def rehearse(
    config: Config,
    fleet: Fleet,
    placed: bool,
    faults: Sequence[Fault],
    layout: Mission,
    radio: bool = False,
    clock: Clock | None = None,
) -> Emulator:
    """Start an emulator. Unless ``placed`` is true, the drones are put under the starts."""
    if not placed:
        places = layout.starts
        if config.dimensions == 3:
            places = landing_places(places, layout.obstacles, config.limits())[0]
        drones = (
            drone.model_copy(update={"initial_position": (x, y, 0.0)})
            for drone, (x, y) in zip(fleet.drones, places[:, :2].tolist(), strict=True)
        )
        fleet = fleet.model_copy(update={"drones": tuple(drones)})
    return Emulator(config, fleet, layout, faults, radio, clock)
