"""The pilot: a process of its own that owns the radios and streams setpoints.

The policy cannot hold the pilot up, even by keeping the GIL. When the user's process ends, however
it ends, the pilot lands the swarm and stops the robot. On a simulated clock there are no deadlines,
so the pilot runs in the user's process.
"""

import contextlib
import sys

from mrope_env.config import Config
from mrope_env.filters.core.errors import UnsafeStartError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.hardware.clock import Clock
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.devices import Connect
from mrope_env.hardware.links.lab import Lab
from mrope_env.hardware.margin import Loop
from mrope_env.hardware.pilot.alarms import Alarm
from mrope_env.hardware.pilot.flight_control import UNDER_WAY, FlightControl
from mrope_env.hardware.pilot.preflight import check_devices
from mrope_env.hardware.pilot.setup import set_up
from mrope_env.hardware.status import LANDING_TIMEOUT, Phase, Reaction, Status


class Pilot:
    """Runs the flight control at the setpoint rate, and takes the environment's calls."""

    def __init__(
        self,
        config: Config,
        fleet: Fleet,
        limits: Limits,
        guarded: bool,
        connect: Connect,
        clock: Clock | None = None,
    ) -> None:
        if clock is None:  # in the pilot's own process, let no thread hold up the setpoints
            sys.setswitchinterval(0.001)
        self._config, self._connect, self._clock = config, connect, clock or Clock()
        ticks = fleet.ticks_per_period(config.dt)
        self._interval, self._running = config.dt / ticks, True
        self._lab = Lab(fleet, self._clock)
        self._control = FlightControl(config, self._lab, limits, guarded, ticks)
        for drone in fleet.drones:  # this is slow, so fill its cache before connecting
            Loop.of(config, fleet, drone.parameters).margins()

    def open(self) -> None:
        """Start connecting. A vendor's library may hang in this call, and hold the GIL."""
        self._lab.open(self._connect)

    def progress(self) -> float:
        """Return the share of the connecting that is done."""
        return self._lab.progress()

    def start(self) -> Status:
        """Start streaming, and find out what to tell each drone."""
        control, lab = self._control, self._lab
        self._clock.repeat(self._interval, self._tick)
        notes = list(lab.capture.notes() if lab.capture else ())
        control.setups += [
            set_up(self._config, lab.fleet, link, notes.append) for link in lab.links
        ]
        with self._clock.lock:
            for note in notes:
                control.note(note)
            return control.status()

    def _tick(self) -> bool:
        try:
            if self._running:
                self._control.tick()
        except Exception as error:  # keep streaming: a landing may still succeed
            self._control.react(Alarm("pilot", None, Reaction.LAND, f"The pilot failed: {error!r}"))
        return self._running

    def status(self) -> Status:
        """Return the present status."""
        with self._clock.lock:
            return self._control.status()

    def check(self, obstacles: Obstacles, first_flight: bool) -> Status:
        """Run the pre-flight checks among some obstacles."""
        check_devices(self._lab, self._control, first_flight)
        with self._clock.lock:
            try:
                self._control.place(obstacles)
            except UnsafeStartError as error:
                message = str(error)
                for index, name in reversed(list(enumerate(self._lab.names))):
                    message = message.replace(f"drone_{index}", name)
                raise PreflightError(f"Take-off refused. {message}") from None
            return self._control.status()

    def take_off(self, goals: Floats, target_plan: Floats) -> Status:
        """Start the take-off. Follow it with ``status``."""
        with self._clock.lock:
            self._control.take_off(goals, target_plan)
            return self._control.status()

    def fly(self, inputs: Floats, seen: int, target_plan: Floats) -> Status:
        """Queue inputs (N, D) that were chosen in period ``seen``, and return when they begin."""
        control = self._control
        with self._clock.lock:
            control.action, control.target_plan = (inputs.copy(), seen), target_plan
            self._clock.wait_until(lambda: control.action is None, timeout=2.0)
            return control.status()

    def land(self) -> None:
        """Start a landing."""
        with self._clock.lock:
            self._control.land()

    def abort(self, cause: str, cut_motors: bool) -> None:
        """End the flight at the user's request, by a landing or by stopping every motor."""
        with self._clock.lock:
            if not cut_motors:
                self._control.react(Alarm("user", None, Reaction.LAND, cause))
            for drone, name in enumerate(self._lab.names if cut_motors else ()):
                self._control.react(
                    Alarm("user", drone, Reaction.EMERGENCY_STOP, f"{name}: {cause}")
                )

    def close(self) -> None:
        """Land if need be, stop the robot, and disconnect."""
        control, clock = self._control, self._clock
        with clock.lock:
            if control.phase in UNDER_WAY:
                _tell(f"The program has ended in flight. Landing {', '.join(self._lab.names)}.")
            control.land()
            clock.wait_until(lambda: control.phase is Phase.GROUND, LANDING_TIMEOUT)
            clock.wait_until(lambda: not control.idling(), 1.0)
        clock.sleep(3 * self._interval)  # the last orders go out
        self._running = False
        self._lab.close()


def _tell(message: str) -> None:
    """Write to the terminal that the user's program left behind, if it is still there."""
    with contextlib.suppress(OSError):
        sys.stderr.write(f"mrope: {message}\n")
        sys.stderr.flush()
