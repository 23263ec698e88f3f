"""The PettingZoo environment of the real swarm."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mrope_env.config import Config, make_config
from mrope_env.config.tuning import LAYOUT, TUNABLE, retuned
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.wrapper import SafetyFilterWrapper
from mrope_env.hardware.backend import LabTarget, RealSwarm
from mrope_env.hardware.clock import Clock, SimulatedClock
from mrope_env.hardware.emulator import Emulator
from mrope_env.hardware.errors import FlightAbortedError, PreflightError
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.devices import connect
from mrope_env.hardware.status import Event, Status
from mrope_env.physics.point_mass import PointMass
from mrope_env.simulation.infos import Frame
from mrope_env.simulation.remote import RemoteError
from mrope_env.simulation.simulation import Simulation, seeded
from mrope_env.world.mission import Mission
from mrope_env.world.spline import length_of

_SETPOINT_RANGE = 32.0  # (m) a setpoint is 16 bits of millimetres
_OFF_PATH = 0.5  # (m) how far from its path the robot may start
# The warm-up step has a polygon out of the way, so that the kernels for polygons are loaded too.
_DISTANT_POLYGON = [[[3.0, 3.0], [3.1, 3.0], [3.0, 3.1]]]
_MOVED = 0.03  # (m) a tracked obstacle that moves this far is updated
_FAR_START = 1.0  # (m) a flight to the starts that is longer than this is announced
_log = logging.getLogger(__name__)


class HardwareEnv(SwarmEnv):
    """A PettingZoo environment that is flown by real Crazyflies, or by the emulator.

    Build it with ``mrope_env.hardware.parallel_env``, and wrap it in ``SafetyFilterWrapper``. Its
    observations, actions and rewards are those of the simulated environment.

    ``reset`` connects, runs the pre-flight checks, takes off and gathers the team around the
    target. ``step`` keeps real time: it returns when its action begins, with the state that is
    expected at the end of that action. The end of an episode starts a landing, and ``close`` waits
    for it. ``reset`` raises ``PreflightError`` if the team cannot take off. Both ``reset`` and
    ``step`` raise ``FlightAbortedError`` if the supervisor ends the flight.

    The seed of the first reset fixes the trees and the target's path, because a lab cannot be
    rearranged between flights. A later episode starts where the target stands, and heads for the
    farther end of the path. The environment cannot be copied or pickled, and its state cannot be
    saved.

    Attributes:
        fleet: The description of the lab, with only the drones that fly.
        emulator: In a rehearsal, the ``Emulator``, from the first connection until ``close``.
            Otherwise None.
        clock: The clock that the flight runs on. A simulated clock advances only during calls such
            as ``step``, and in ``clock.sleep(seconds)``.
    """

    def __init__(
        self,
        config: Config,
        fleet: Fleet,
        rehearsal: Callable[[Mission], Emulator] | None,
        allow_unfiltered: bool,
        clock: Clock | None = None,
    ) -> None:
        self.clock = clock or Clock()
        self._target = LabTarget(config, fleet.target.kind)
        self._swarm = RealSwarm(config, fleet.ticks_per_period(config.dt), self._target, self.clock)
        super().__init__(config, Simulation(config, 1, self._swarm, self._target))
        self.fleet = fleet
        self.emulator: Emulator | None = None
        self._rehearsal, self._allow_unfiltered = rehearsal, allow_unfiltered
        self._layout: Mission | None = None
        self._has_flown = False

    def __getstate__(self) -> dict[str, Any]:
        raise InputError("There is one real swarm, so its environment cannot be copied.")

    def configure(self, **changes: Any) -> None:
        """Change settings that leave the lab's layout as it is, such as the reward.

        Args:
            **changes: The new values, under the names of ``Config``'s fields.

        Raises:
            InputError: If a setting would change the layout, such as the forest or the route, or
                cannot be changed at all.
        """
        config = retuned(self.config, changes, TUNABLE)
        if any(getattr(config, name) != getattr(self.config, name) for name in LAYOUT):
            raise InputError("A lab keeps its layout. Close this environment, and build a new one.")
        self.simulation.retune(config)

    @property
    def events(self) -> list[Event]:
        """Every event that the supervisor has reported, oldest first."""
        return self._swarm.events

    @property
    def status(self) -> Status | None:
        """The pilot's last report on the team, or None while the environment is not connected."""
        return self._swarm.status

    def movers(self) -> Floats | None:
        """Return the tracked obstacles that move, followed by any simulated walkers.

        Returns:
            An array (1, K, 5) of x, y (m), vx, vy (m/s) and radius (m), or None if nothing moves.
                In 3D a sixth column holds the top (m). A tracked obstacle is placed where it is
                expected when the next action begins.
        """
        if self.status is None or not len(self.status.movers):
            return super().movers()
        tops = np.full((len(self.status.movers), self.config.dimensions - 2), np.inf)
        movers = np.hstack([self.status.movers, tops])
        movers[:, :2] += self.config.dt * movers[:, 2:4]
        return np.concatenate([movers[None], self.simulation.movers], axis=1)

    @contextmanager
    def _landing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.agents = []
            self._swarm.close()
            if isinstance(error, RemoteError):
                names = ", ".join(drone.name for drone in self.fleet.drones)
                raise FlightAbortedError(
                    f"{error} Without setpoints, the firmware of {names} stops the motors within "
                    "2 s. Stop the robot by hand."
                ) from None
            raise

    def _compile(self, layout: Mission) -> None:
        """Run a simulated step, so that no kernel is compiled while the drones are in the air."""
        same = {name: getattr(self.config, name) for name in ("dimensions", "target_knowledge")}
        options = [("avoid", "shared")]  # the pilot gathers the team in this mode
        if (safety := self.safety) is not None:
            options.append((safety.mode, safety.compression))
        for mode, compression in options:
            gives_way = self.config.give_way and mode == "avoid"
            twin: Any = SwarmEnv(Config(polygons=_DISTANT_POLYGON, give_way=gives_way, **same))
            wrapped = SafetyFilterWrapper(twin, mode, compression=compression)
            twin.safety.explains = True  # a flight log turns this on
            wrapped.reset(seed=0)
            wrapped.step(dict.fromkeys(twin.agents, np.zeros(self.config.dimensions)))
        own = Simulation(self.config, backend=PointMass(self.config, 1))
        own.fly_only(layout)
        own.step(own.actions)
        own.form.write(own.inputs[0], own.inputs[0])  # the built-in policies call this
        if self.fleet.obstacles or self.config.n_walkers:
            twin.safety.step(twin.readings(), twin.simulation.inputs, None, np.zeros((1, 1, 5)))

    def _connect(
        self, rng: np.random.Generator, on_progress: Callable[[float], None] | None = None
    ) -> Mission:
        if self._layout is None:
            self._layout = self.simulation.factory.draw(rng)
            places = self._layout.knots, self._layout.starts, self._layout.goals
            if max(np.abs(rows).max(initial=0.0) for rows in places) > _SETPOINT_RANGE:
                raise InputError(
                    f"Setpoints reach {_SETPOINT_RANGE:g} m. Keep the path, the starts and the "
                    "goals within that."
                )
            if not isinstance(self.clock, SimulatedClock):
                self._compile(self._layout)
        if self._rehearsal is not None and self.emulator is None:
            self.emulator = self._rehearsal(self._layout)
            self.fleet, self._has_flown = self.emulator.fleet, False
        if self._swarm.pilot is None:
            safety, config = self.safety, self.config
            all_seeing = make_config(config, sensing_range=None).limits()
            limits = safety.limits if safety is not None and safety.guarded else all_seeing
            guarded = not self._allow_unfiltered or (safety is not None and safety.guarded)
            devices = self.emulator.connect if self.emulator else connect
            self._swarm.connect(self.fleet, limits, guarded, devices, on_progress)
        return self._layout

    def connect(
        self, seed: int | None = None, on_progress: Callable[[float], None] | None = None
    ) -> None:
        """Connect to the lab now, instead of at the first ``reset``.

        Wrap the environment in its filter before you call this, because the pilot takes its limits
        from the filter.

        Args:
            seed: The seed that ``reset`` will be given. It fixes the lab's layout.
            on_progress: A function that is called with the share of the connecting that is done,
                from 0 to 1. A first connection by radio can take half a minute.

        Raises:
            PreflightError: If a device does not answer, or a drone's firmware is unsuitable.
        """
        with self._landing_on_failure():
            self._connect(seeded(seed), on_progress)

    def check(self, seed: int | None = None) -> Status:
        """Connect and run the pre-flight checks, without arming the drones.

        If the team is in the air, it lands first.

        Args:
            seed: The seed that ``reset`` will be given. It fixes the lab's layout.

        Returns:
            The pilot's report, which includes each drone's position and battery voltage.

        Raises:
            PreflightError: If a check fails. The message lists every problem that was found.
        """
        return self._check(self.simulation.generator(0, seed))[0]

    def _check(self, rng: np.random.Generator) -> tuple[Status, Mission]:
        with self._landing_on_failure():
            layout = self._connect(rng)
            self._swarm.land()
            status = self._swarm.check(layout.obstacles, first_flight=not self._has_flown)
            mission = self._next_mission(layout, status, rng)
        way = np.linalg.norm(mission.starts[:, :2] - status.positions[:, :2], axis=1).max()
        if way > _FAR_START:
            _log.warning("After the take-off, drones fly up to %.1f m to reach their starts.", way)
        return status, mission

    def _next_mission(self, layout: Mission, status: Status, rng: np.random.Generator) -> Mission:
        from scipy.optimize import linear_sum_assignment

        site = self.simulation.factory.site
        obstacles = layout.obstacles.with_columns(status.obstacles)
        layout = replace(layout, trees=obstacles.trees)
        if self.config.objective == "navigate":
            return layout
        target, knots, kind = status.target, layout.knots, self.fleet.target.kind
        here = self._target.plan()[0] if self._has_flown else knots[0]
        here = here if target is None else target[0]
        if self.config.target_route == "evasive":  # it has no path, and starts where it stands
            knots = np.array([here, here])
        distances = np.linalg.norm(knots - here, axis=1)
        if kind == "turtlebot" and distances.min() > _OFF_PATH:
            raise PreflightError(
                f"Take-off refused. {self.fleet.target.body} is {distances.min():.1f} m from its "
                f"path. Put it at {knots[0].round(2).tolist()}."
            )
        nearest = 0 if distances[0] < distances.min() + 0.05 else int(distances.argmin())
        knots = knots[nearest:] if 2 * nearest < len(knots) else knots[nearest::-1].copy()
        starts = status.positions[:, :2].copy()
        offsets = np.linalg.norm(starts - here, axis=1)
        off_centre = np.linalg.norm(starts.mean(axis=0) - here)
        if offsets.max() > self.config.view_range or off_centre > 0.25:
            places = site.starts_around(here, rng, obstacles)[:, :2]
            cost = ((starts[:, None] - places) ** 2).sum(axis=2)
            starts = places[linear_sum_assignment(cost)[1]]
        starts = site.at_altitude(starts)
        if self.config.start_positions:  # a formation in 3D keeps the heights that it was given
            starts[:, 2:] = layout.starts[:, 2:]
        length = 0.0 if kind == "body" else length_of(knots)  # a free body's path has no end
        return replace(layout, knots=knots, length=length, starts=starts)

    def _start(self, seed: int | None) -> Frame:
        if self.safety is None and not self._allow_unfiltered:
            raise InputError(
                "Refusing to fly with no safety filter. Wrap the environment in "
                "SafetyFilterWrapper, or opt in with allow_unfiltered=True (--allow-unfiltered)."
            )
        _, mission = self._check(self.simulation.generator(0, seed))
        with self._landing_on_failure():
            self._has_flown = True
            return self.simulation.fly_only(mission)

    def _advance(self, actions: Floats) -> Frame:
        with self._landing_on_failure():
            frame = super()._advance(actions)
        if frame.ended[0]:
            self._swarm.land()
        if (status := self.status) is None:
            return frame
        if self.safety is not None:  # the wrapper reports what was really flown
            self.safety.inputs[0] = status.inputs
            self.safety.status[0] |= status.flags
        mission = self.mission()
        fixed = len(mission.trees) - len(status.obstacles)
        if np.abs(mission.trees[fixed:, :3] - status.obstacles).max(initial=0.0) > _MOVED:
            trees = mission.trees.copy()
            trees[fixed:, :3] = status.obstacles
            self.simulation.rearrange(0, replace(mission, trees=trees))
        return frame

    def land(self) -> None:
        """Abort the flight and land the team. Any thread may call this.

        The call returns at once. ``step`` raises ``FlightAbortedError`` when the team is down.
        """
        if (pilot := self._swarm.pilot) is not None:
            pilot.notify("abort", "The operator asked for a landing", False)

    def emergency_stop(self) -> None:
        """Cut every motor, so that the drones fall. Any thread may call this.

        The drones stay locked until you restart them.
        """
        if (pilot := self._swarm.pilot) is not None:
            pilot.notify("abort", "emergency stop by the operator", True)

    def close(self) -> None:
        """Land the team and wait until it is down, stop the robot, and disconnect."""
        super().close()
        if self.emulator is not None:
            self.emulator.close()
            self.emulator = None
