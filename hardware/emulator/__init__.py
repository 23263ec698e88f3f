"""A lab on loopback, which the real cflib and roslibpy connect to: the rehearsal for a flight."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice
from mrope_env.hardware.emulator.faults import Fault
from mrope_env.hardware.emulator.radio import plug_in
from mrope_env.hardware.fleet import Capture, Drone, Fleet, Target
from mrope_env.hardware.landing import landing_places
from mrope_env.simulation.remote import Remote
from mrope_env.world.mission import Mission

LOOPBACK = "127.0.0.1"
_TIMEOUT = 120.0  # (s) it may have to compile


def _start_lab(*arguments: Any) -> Any:
    from mrope_env.hardware.emulator.server import EmulatedLab

    return EmulatedLab(*arguments)


def _radio_uris(fleet: Fleet) -> list[str]:
    """Number the fleet's dongles and drones. Those that have no radio share one by four."""
    names = [drone.radio or f"spare {k // 4}" for k, drone in enumerate(fleet.drones)]
    dongles = list(dict.fromkeys(names))
    return [f"radio://{dongles.index(name)}/80/2M/E7E7E7E7{k:02X}" for k, name in enumerate(names)]


class Emulator:
    """Starts the emulated lab in a process of its own.

    Attributes:
        fleet: The given fleet, with every address replaced by the emulator's.
        prepare: What a process must call before it connects. With radios, that puts mock dongles
            in the place of real ones; without it, their addresses would go out on the air.
    """

    def __init__(
        self,
        config: Config,
        fleet: Fleet,
        layout: Mission,
        faults: Sequence[Fault] = (),
        radio: bool = False,
    ) -> None:
        self.fleet, self._radio = fleet, radio
        for fault in faults:
            self._check(fault)
        arguments = config, fleet, layout, list(faults), radio
        self._remote = Remote("The emulator", _start_lab, *arguments)
        links, capture, bridge = self._remote.call("ports", timeout=_TIMEOUT)
        self.prepare = partial(plug_in, links) if radio else None
        uris = _radio_uris(fleet) if radio else [f"udp://{LOOPBACK}:{port}" for port in links]
        drones = (d.model_copy(update={"uri": u}) for d, u in zip(fleet.drones, uris, strict=True))
        address = {"rosbridge_host": LOOPBACK, "rosbridge_port": bridge}
        self.fleet = fleet.model_copy(
            update={
                "drones": tuple(drones),
                "capture": Capture(kind="emulated", hostname=f"{LOOPBACK}:{capture}"),
                "target": fleet.target.model_copy(update=address),
            }
        )

    def _check(self, fault: Fault) -> None:
        if fault.drone is not None:
            check_choice("drone", fault.drone, [drone.name for drone in self.fleet.drones])
        if fault.kind == "lost_acks" and not self._radio:
            raise InputError("lost_acks is a radio's fault. Add emulate='radio' (--radio).")

    def inject(self, fault: Fault) -> None:
        """Add a fault, which starts now unless it has a time of its own."""
        self._check(fault)
        self._remote.call("inject", fault, timeout=_TIMEOUT)

    def truth(self) -> dict[str, Any]:
        """Return the true state: collisions, least distances, positions, locks, and more."""
        return self._remote.call("truth", timeout=_TIMEOUT)

    def setpoint_times(self) -> list[list[float]]:
        """Return when each drone got each full-state setpoint (s)."""
        return self._remote.call("setpoint_times", timeout=_TIMEOUT)

    def close(self) -> None:
        """End the emulator's process."""
        self._remote.close()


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
) -> Emulator:
    """Start an emulator. Unless the fleet has ``placed`` them, they stand under the starts."""
    if not placed:
        places = layout.starts
        if config.dimensions == 3:
            places = landing_places(places, layout.obstacles, config.limits())[0]
        drones = (
            drone.model_copy(update={"initial_position": (x, y, 0.0)})
            for drone, (x, y) in zip(fleet.drones, places[:, :2].tolist(), strict=True)
        )
        fleet = fleet.model_copy(update={"drones": tuple(drones)})
    return Emulator(config, fleet, layout, faults, radio)
