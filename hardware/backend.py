"""The real swarm and the real target, as the task sees them."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import ObstacleGrid, Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stages
from mrope_env.filters.settings import Limits
from mrope_env.hardware.clock import Clock, SimulatedClock
from mrope_env.hardware.errors import FlightAbortedError, PreflightError
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.devices import Connect
from mrope_env.hardware.pilot.process import Pilot
from mrope_env.hardware.status import LANDING_TIMEOUT, Event, Phase, Status
from mrope_env.physics.backend import Backend
from mrope_env.physics.crazyflie.smoothing import DELAY
from mrope_env.simulation.remote import Local, Remote, RemoteError
from mrope_env.tasks.worlds import make_target
from mrope_env.world.mission import Mission

_START_TIMEOUT = 120.0  # (s) for the pilot to start and compile
_ANSWER_TIMEOUT = 5.0  # (s)
_log = logging.getLogger(__name__)


class LabTarget:
    """The task's target in a lab.

    A robot's planned path is shifted to where the robot is measured. The path of a body that moves
    freely is predicted from its measured velocity.
    """

    def __init__(self, config: Config, kind: str) -> None:
        self._simulated, self._dt = make_target(config, 1), config.dt
        self._planned = self._simulated.paths
        self.paths = self._planned.copy()
        self.measured: Floats | None = None  # (2, 2) position and velocity
        self._kind = kind

    def plan(self) -> Floats:
        """Return where the path puts the target now, and its velocity (2, 2)."""
        now, soon = self._planned[0, 0, :2, :2]
        return np.array([now, (soon - now) / self._dt])

    def _correct(self) -> None:
        self.paths[:] = self._planned
        if self.measured is not None:
            (position, velocity), path = self.measured, self.paths[0, 0, :, :2]
            if self._kind == "body":
                path[:] = self._dt * np.arange(len(path))[:, None] * velocity
            path += position + self._dt * velocity - path[0]

    def reset(self, world: int, mission: Mission) -> None:
        """Start the mission's path."""
        self._simulated.reset(world, mission)
        self._correct()

    def advance(self, grid: ObstacleGrid, trace: Floats) -> Stages:
        """Move on by one step."""
        yield from self._simulated.advance(grid, trace)
        yield self._correct


class RealSwarm(Backend):
    """The physics back end of a lab. It passes inputs to the pilot, and takes in its reports.

    Attributes:
        status: The pilot's last report.
        events: All that the supervisor has reported.
    """

    saves_state, delay = False, DELAY

    def __init__(self, config: Config, ticks: int, target: LabTarget, clock: Clock) -> None:
        super().__init__(config, 1, ticks)
        self.status: Status | None = None
        self.events: list[Event] = []
        self.pilot: Remote | Local | None = None
        self._target, self._clock = target, clock
        self._caught_up = np.zeros((2, *self.bodies.positions.shape))

    def caught_up(self) -> tuple[Floats, Floats]:
        """Return the reference plus the deviations that the pilot has measured."""
        return self._caught_up[0], self._caught_up[1]

    def connect(
        self,
        fleet: Fleet,
        limits: Limits,
        guarded: bool,
        connect: Connect,
        on_progress: Callable[[float], None] | None,
    ) -> None:
        """Start the pilot, which reaches the lab's devices through ``connect``."""
        arguments = self.config, fleet, limits, guarded, connect
        pilot: Any
        if isinstance(self._clock, SimulatedClock):
            pilot = Local(Pilot(*arguments, self._clock))
        else:
            pilot = Remote("The pilot", Pilot, *arguments, patience=LANDING_TIMEOUT + 5.0)
        self.pilot, done, advice = pilot, 0.0, ""
        try:
            pilot.call("status", timeout=_START_TIMEOUT)
            if fleet.capture is not None and fleet.link == "cflib":
                advice = f" Check that motion capture streams at {fleet.capture.hostname}."
            # Outwait the time-outs of the robot and the server, whose errors say more than ours.
            waits = (fleet.target.kind == "turtlebot") + (fleet.link == "crazyswarm2")
            patience = waits * (fleet.connect_timeout + _ANSWER_TIMEOUT)
            pilot.call("open", timeout=patience or fleet.connect_timeout)
            advice = ""
            while done < 1.0:
                self._clock.sleep(0.05)
                done = pilot.call("progress", timeout=_ANSWER_TIMEOUT)
                if on_progress is not None:
                    on_progress(done)
            self._ask("start", timeout=_START_TIMEOUT)
        except RemoteError as error:
            pilot.process.kill()  # it may hang in a vendor's library, and nothing is flying
            raise PreflightError(f"{error}{advice}") from None

    def _ask(self, name: str, *arguments: Any, timeout: float = _ANSWER_TIMEOUT) -> Status:
        """Call the pilot, and take in the status that it returns."""
        if self.pilot is None:
            raise FlightAbortedError("The swarm is not connected. Call reset().")
        self.status = status = self.pilot.call(name, *arguments, timeout=timeout)
        self._target.measured = status.target
        self.events += status.events
        for event in status.events:
            _log.warning(event.message)
        return status

    def check(self, obstacles: Obstacles, first_flight: bool) -> Status:
        """Wait for any landing to end, and run the pre-flight checks."""
        self._await(Phase.GROUND, LANDING_TIMEOUT)
        return self._ask("check", obstacles, first_flight, timeout=60.0)

    def _await(self, phase: Phase, timeout: float) -> Status:
        deadline = self._clock.time() + timeout
        while (status := self._ask("status")).phase is not phase:
            if phase is not Phase.GROUND:
                self._raise_if_aborted(status)
            if self._clock.time() > deadline:
                raise FlightAbortedError(f"The team is still {status.phase} after {timeout:g} s.")
            self._clock.sleep(0.04)
        return status

    def _raise_if_aborted(self, status: Status) -> None:
        if status.abort is not None:
            self._await(Phase.GROUND, LANDING_TIMEOUT)
            raise FlightAbortedError(status.abort)

    def _adopt(self, status: Status) -> None:
        for name in self.bodies._fields[:-1]:
            getattr(self.bodies, name)[0] = getattr(status, name)
        self.bodies.trace[0, :, :-1], self.bodies.trace[0, :, -1] = status.trace, status.positions
        references = status.reference_positions, status.reference_velocities
        self._caught_up[:, 0] = references + status.deviations

    def reset(self, world: int, mission: Mission) -> None:
        """Take off, and gather at the mission's starts."""
        self._ask("take_off", mission.starts, self._target.plan())
        self._adopt(self._await(Phase.FLYING, 600.0))

    def step(self, inputs: Floats) -> None:
        """Fly the inputs in the next period, and overwrite them with what is really flown."""
        seen = self.status.period if self.status else 0
        status = self._ask("fly", inputs[0], seen, self._target.plan())
        self._raise_if_aborted(status)
        self._adopt(status)
        inputs[0] = status.inputs

    def land(self) -> None:
        """Start a landing, and do not wait for it."""
        if self.pilot is not None:
            self.pilot.notify("land")

    def close(self) -> None:
        """Land, stop the robot, and disconnect."""
        if self.pilot is None:
            return
        try:
            self.land()
            if self.status is not None:
                self._await(Phase.GROUND, LANDING_TIMEOUT)
        except RemoteError as error:
            _log.warning("%s The firmware stops the motors within 2 s.", error)
        finally:
            self.pilot.close()
            self.pilot = self.status = None
