"""The pilot: a process of its own that owns the radios and streams setpoints.

Nothing that the policy does can hold it up, not even keeping the GIL. When the user's process
ends, however it ends, the pilot lands the swarm and stops the robot.
"""

import contextlib
import sys
import threading
import time

from mrope_env.config import Config
from mrope_env.filters.core.errors import UnsafeStartError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.lab import Lab
from mrope_env.hardware.pilot.flight_control import UNDER_WAY, FlightControl
from mrope_env.hardware.pilot.preflight import check_devices
from mrope_env.hardware.pilot.supervisor import Alarm
from mrope_env.hardware.status import LANDING_TIMEOUT, Phase, Reaction, Status

_MOST_CATCH_UP = 0.5  # (s)


class Pilot:
    """Runs the flight control at the setpoint rate, and takes the environment's calls."""

    def __init__(self, config: Config, fleet: Fleet, limits: Limits, guarded: bool) -> None:
        self._ticks = fleet.ticks_per_period(config.dt)
        self._interval = config.dt / self._ticks
        self._lab = Lab(fleet)
        self._ticked = threading.Condition()
        self._running = True
        self._control = FlightControl(config, self._lab, limits, guarded, self._ticks)

    def open(self) -> None:
        """Start connecting. A vendor's library may never return from this, and keeps the GIL."""
        self._lab.open()

    def progress(self) -> float:
        """Return the share of the connecting that is done."""
        return self._lab.progress()

    def start(self) -> Status:
        """Configure the drones, and start streaming."""
        self._lab.configure()
        for note in self._lab.notes:
            self._control.react(Alarm(note, None, Reaction.NOTE, note))
        sys.setswitchinterval(0.001)
        threading.Thread(target=self._stream, daemon=True).start()
        return self.status()

    def _stream(self) -> None:
        due = time.monotonic()
        while self._running:
            due = max(due + self._interval, time.monotonic() - _MOST_CATCH_UP)
            time.sleep(max(due - time.monotonic(), 0.0))
            with self._ticked:
                try:
                    self._control.tick()
                except Exception as error:  # keep streaming: a landing may still succeed
                    self._control.react(
                        Alarm("pilot", None, Reaction.LAND, f"The pilot failed: {error!r}")
                    )
                self._ticked.notify_all()

    def status(self) -> Status:
        """Return the present status."""
        with self._ticked:
            return self._control.status()

    def check(self, obstacles: Obstacles, first_flight: bool) -> Status:
        """Run the pre-flight checks among some obstacles."""
        check_devices(self._lab, lambda: self._control.reading, first_flight)
        with self._ticked:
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
        with self._ticked:
            self._control.take_off(goals, target_plan)
            return self._control.status()

    def fly(self, inputs: Floats, seen: int, target_plan: Floats) -> Status:
        """Queue inputs (N, D) that were chosen in period ``seen``, and return when they begin."""
        control = self._control
        with self._ticked:
            control.action, control.target_plan = (inputs, seen), target_plan
            self._ticked.wait_for(lambda: control.action is None, timeout=2.0)
            return control.status()

    def land(self) -> None:
        """Start a landing."""
        with self._ticked:
            self._control.land()

    def abort(self, cause: str, cut_motors: bool) -> None:
        """End the flight at the user's word, by a landing or by stopping every motor."""
        with self._ticked:
            if not cut_motors:
                self._control.react(Alarm("user", None, Reaction.LAND, cause))
            for drone, name in enumerate(self._lab.names if cut_motors else ()):
                self._control.react(
                    Alarm("user", drone, Reaction.EMERGENCY_STOP, f"{name}: {cause}")
                )

    def close(self) -> None:
        """Land if need be, stop the robot, and disconnect."""
        with self._ticked:
            if self._control.phase in UNDER_WAY:
                _tell(f"The program has ended in flight. Landing {', '.join(self._lab.names)}.")
            self._control.land()
            self._ticked.wait_for(lambda: self._control.phase is Phase.GROUND, LANDING_TIMEOUT)
            self._ticked.wait_for(lambda: not self._control.idling(), 1.0)
        time.sleep(3 * self._interval)  # the last orders go out
        self._running = False
        self._lab.close()


def _tell(message: str) -> None:
    """Write to the terminal that the user's program left behind, if it is still there."""
    with contextlib.suppress(OSError):
        sys.stderr.write(f"mrope: {message}\n")
        sys.stderr.flush()
