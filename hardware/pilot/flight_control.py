"""The state machine of a flight, from arming to landing. The pilot calls it at every tick."""

from collections import deque

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus
from mrope_env.hardware.landing import landing_places
from mrope_env.hardware.links.crazyflie import Order, Setpoint
from mrope_env.hardware.links.lab import POSE_BRAKE, Lab
from mrope_env.hardware.links.positioning import blind_drift
from mrope_env.hardware.pilot.setpoints import Setpoints
from mrope_env.hardware.pilot.supervisor import Alarm, Supervisor
from mrope_env.hardware.status import Event, Firmware, Phase, Reaction, Status
from mrope_env.world.mission import TARGET_RADIUS

UNDER_WAY = (Phase.TAKING_OFF, Phase.GATHERING, Phase.FLYING)
_ENDING = (Phase.STOPPING, Phase.CLEARING, Phase.LANDING, Phase.TOUCHING_DOWN)
_STEERED = (Phase.GATHERING, Phase.CLEARING)
AIRBORNE = UNDER_WAY + _ENDING
_PRESS = 0.15  # (m) the reference ends this far under the floor, in case the estimate has drifted
_FLARE = 0.2  # (m) above the floor, from where it is slow: a heavy body sags, and overshoots
_TOUCHING_SPEED = 0.22  # (m/s) on average
_ARMING_TIME = 2.0  # (s)
_STOPPING_TIME = 2.5  # (s) at most, before the descent
_CLEARING_TIME = 8.0  # (s) at most, to get out from over obstacles and other drones
_SETTLING_TIME = 3.0  # (s) a drone whose setpoints stop before it knows that it has landed locks
_LONGEST_BLIND = 4.0  # (s) by when a drone that has no poses is down
_FADING = 0.98  # of a speed in each tick: the estimator takes about a second to forget its drag
_GATHERED = 0.15  # (m)
_STANDING = 0.05  # (m) the most that a drone which stands on the floor is measured to be above it
_OUTCOMES = {
    Reaction.NOTE: "",
    Reaction.BRAKE: " The team brakes.",
    Reaction.LAND: " The team lands.",
    Reaction.EMERGENCY_STOP: " Its motors are stopped, and the team lands.",
}


class FlightControl:
    """Decides what each drone is sent. It reads no clock and starts no thread.

    Attributes:
        phase: What the team is doing.
        period: How many control periods have begun.
        action: The policy's inputs (N, D) for the next period, with the period that it saw.
        target_plan: (2, 2) where the target should be, and its velocity.
    """

    def __init__(self, config: Config, lab: Lab, limits: Limits, guarded: bool, ticks: int) -> None:
        self.phase, self.period = Phase.GROUND, 0
        self.action: tuple[Floats, int] | None = None
        self.target_plan = np.zeros((2, 2))
        self.reference = Setpoints(config, limits)
        self.reading = lab.read()
        self._config, self._lab, self._guarded, self._ticks = config, lab, guarded, ticks
        self._supervisor = Supervisor(config, lab)
        self._tick, self._now, self._deadline = 0, 0.0, 0.0
        self._limits, self._axes = limits, config.dimensions
        self._fixed, self._goals = config.given_obstacles(), self.reference.positions[0].copy()
        if self._axes == 3:  # compile on the ground
            landing_places(self._goals, self._fixed, limits)
        self._deviations = np.zeros((2, config.n_drones, 3))  # of position and velocity
        self._trace = deque([self.reading.positions[:, : self._axes]] * ticks, maxlen=ticks)
        self._floor = np.zeros(config.n_drones)
        self._speeds = np.zeros(config.n_drones)  # lately, up to each drone's last pose
        self._braking = 0
        self._cut: set[int] = set()
        self._lost: set[int] = set()
        self._raised: set[tuple] = set()
        self._events: list[Event] = []
        self._abort: str | None = None

    def _enter(self, phase: Phase, allowed: float = np.inf) -> None:
        self.phase, self._deadline = phase, self._now + allowed

    def place(self, obstacles: Obstacles) -> None:
        """Put the reference on the drones, or raise ``UnsafeStartError``."""
        self._fixed = obstacles
        self.reference.start(self.reading.positions, self._obstacles())

    def take_off(self, goals: Floats, target_plan: Floats) -> None:
        """Arm, climb, and gather at ``goals`` (N, D)."""
        self._goals, self.target_plan, self.action = goals, target_plan, None
        self._floor = self.reading.positions[:, 2]
        if self._axes == 3:  # one that starts on a table lands on the floor
            self._floor = self._floor.clip(max=self._limits.heights[0] + _STANDING)
        if self._abort is None:  # one from the last landing, or from the operator, still holds
            self._enter(Phase.ARMING, _ARMING_TIME)

    def land(self) -> None:
        """Stop, and then descend."""
        if self.phase is Phase.ARMING:
            self._enter(Phase.GROUND)
        elif self.phase in UNDER_WAY:
            self.reference.hold_lift(self._now)
            self._enter(Phase.STOPPING, _STOPPING_TIME)

    def react(self, alarm: Alarm) -> None:
        """Carry out an alarm's reaction, and record it when it is new."""
        message = f"{alarm.message}.{_OUTCOMES[alarm.reaction]}"
        if alarm[:3] not in self._raised:
            self._raised.add(alarm[:3])
            self._events.append(Event(self._now, alarm.reaction.name.lower(), message))
        if alarm.reaction is Reaction.BRAKE:
            self._braking |= alarm.flag
        if alarm.reaction is Reaction.EMERGENCY_STOP and alarm.drone is not None:
            self._cut.add(alarm.drone)
        if alarm.reaction >= Reaction.LAND:
            if alarm.drone is not None and alarm.cause not in ("battery", "latency", "arming"):
                self._lost.add(alarm.drone)
            self._abort = self._abort or message
            self.land()

    def _sample(self, ahead: float = 0.0) -> Floats:
        left = (self._ticks - self._tick % self._ticks) * self._config.dt / self._ticks
        return self.reference.sample(self._now + ahead, left - ahead)

    def _supervise(self) -> None:
        reading, state = self.reading, self._sample()
        fresh = reading.position_ages <= POSE_BRAKE
        expected = state[:, 0] - np.where(fresh, reading.position_ages, 0.0)[:, None] * state[:, 1]
        self._deviations[0, fresh] = (reading.positions - expected)[fresh]
        lately = np.maximum(np.linalg.norm(state[:, 1], axis=1), _FADING * self._speeds)
        self._speeds[fresh] = lately[fresh]
        velocities = np.array([report.velocity for report in reading.telemetry])
        self._deviations[1] = np.nan_to_num(velocities - state[:, 1], posinf=0.0, neginf=0.0)
        self._trace.append((state[:, 0] + self._deviations[0])[:, : self._axes])
        axes = self._axes if self.phase in (*_STEERED, Phase.FLYING) else 2  # the guard's
        alarms = (
            self._supervisor.check(reading, self._deviations[0], axes)
            if self.phase in AIRBORNE
            else []
        )
        active = {alarm[:3] for alarm in alarms}
        # A brake may come again, and is then news. A landing is said once.
        self._raised = {key for key in self._raised if key in active or key[2] >= Reaction.LAND}
        for alarm in alarms:
            if alarm.drone not in self._cut:
                self.react(alarm)

    def _stand_in(self, drone: int) -> Floats:
        """Return the disc (1, 3) that a lost drone is in.

        One without poses follows its reference by dead reckoning, and so its disc grows.
        """
        blind = min(float(self.reading.position_ages[drone]), _LONGEST_BLIND)
        centre = self.reading.positions[drone, :2]
        drift = min(float(np.linalg.norm(self._deviations[0, drone, :2])), 0.3)
        if blind > POSE_BRAKE:
            centre = self.reference.positions[0, drone, :2]
            drift = self._config.tracking_margin + blind_drift(self._speeds[drone], blind)
        return np.array([[*centre, self._config.drone_radius + drift]])

    def _obstacles(self) -> Obstacles:
        """Return the obstacles, with tracked bodies, lost drones, and what not to land on."""
        found = [self._lab.obstacles()]
        found += [self._stand_in(drone) for drone in self._lost]
        target = self._lab.target()
        if target is not None and self.phase in _ENDING:
            found.append(np.array([[*target[0], TARGET_RADIUS]]))
        return self._fixed.with_columns(np.concatenate(found))

    def _begin_period(self) -> None:
        reference, flags = self.reference, self._braking
        wishes, guarded, driving = reference.stopping(), True, False
        if self.phase is Phase.TAKING_OFF:  # straight up: the start may lack the widened margin
            guarded = False
        elif self.phase in _STEERED:
            wishes, flags = reference.towards(self._goals), flags * (self.phase not in _ENDING)
        elif self.phase is Phase.FLYING and self.action is None:
            flags |= FilterStatus.STALE_STATE  # the backup input
        elif self.phase is Phase.FLYING and self.action is not None:
            (wishes, seen), guarded, driving = self.action, self._guarded, not flags
            flags |= FilterStatus.LATE_ACTION if seen != self.period else 0
            self._deadline = self._now + self._lab.fleet.policy_timeout
        elif self.phase in _ENDING:
            flags = 0  # stopping at the limit is quicker than the backup input
        if self.phase in AIRBORNE:
            steer = self.phase in _STEERED
            reference.commit(wishes, int(flags), self._obstacles(), guarded, self._lost, steer)
        self.action, self._braking = None, 0
        self.period += 1
        self._drive_robot(driving)

    def _drive_robot(self, moving: bool) -> None:
        robot, pose = self._lab.robot, self._lab.pose(self._lab.fleet.target.body)
        if robot is None:
            return
        steering = moving or self.phase in (Phase.TAKING_OFF, Phase.GATHERING)
        if steering and pose is not None and self.reading.time - pose.time < POSE_BRAKE:
            robot.follow(pose, self.target_plan, moving)
        else:
            robot.drive(0.0, 0.0)

    def _advance_on_the_ground(self, overdue: bool) -> None:
        flags = [report.flags for report in self.reading.telemetry]
        if self.phase is Phase.SETTLING:
            flying = any(f & Firmware.FLYING for i, f in enumerate(flags) if i not in self._lost)
            if overdue or not flying:
                self._enter(Phase.GROUND)
        elif self.phase is Phase.ARMING:
            waiting = [drone for drone, f in enumerate(flags) if not f & Firmware.CAN_FLY]
            if not waiting:
                self.reference.lift_off(self._now)
                self._enter(Phase.TAKING_OFF)
            elif overdue:
                name = self._lab.names[waiting[0]]
                self.react(Alarm("arming", waiting[0], Reaction.LAND, f"{name} does not arm"))

    def _find_room(self) -> None:
        """In 3D, first lead the drones out from over obstacles and each other."""
        self._goals = self.reference.positions[0].copy()
        if self._axes == 3:
            steered = [drone for drone in range(len(self._goals)) if drone not in self._lost]
            places, stuck = landing_places(self._goals[steered], self._obstacles(), self._limits)
            if stuck:
                names = ", ".join(self._lab.names[steered[k]] for k in stuck)
                self.react(Alarm("no room", None, Reaction.NOTE, f"no clear way down for {names}"))
            if (places != self._goals[steered]).any():
                self._goals[steered] = places
                self._enter(Phase.CLEARING, _CLEARING_TIME)
                return
        self._begin_descent()

    def _note_stragglers(self, away: Floats, verb: str) -> None:
        if away.max() >= _GATHERED:
            text = f"{self._lab.names[away.argmax()]} {verb} {away.max():.1f} m from its place"
            self.react(Alarm(verb, None, Reaction.NOTE, text))

    def _begin_descent(self) -> None:
        """Come down briskly to the flare, unless a body has strayed: it would overshoot that."""
        heights = self._sample()[:, 0, 2]
        if {key[0] for key in self._raised if key[2] >= Reaction.LAND} != {"tracking"}:
            heights = np.minimum(heights, self._floor + _FLARE)
        self.reference.climb_to(heights, self._now)
        self._enter(Phase.LANDING)

    def _advance_in_the_air(self, overdue: bool) -> None:
        reference, now, patience = self.reference, self._now, self._lab.fleet.policy_timeout
        away = np.linalg.norm(self._goals - reference.positions[0], axis=1)
        at_rest = np.abs(reference.velocities).max() < 0.03
        arrived = away.max() < _GATHERED and at_rest
        if self.phase is Phase.TAKING_OFF and reference.has_climbed(now):
            self._enter(Phase.GATHERING, 5.0 + away.max() / 0.3)
        elif self.phase is Phase.GATHERING and (overdue or arrived):
            self._note_stragglers(away, "starts")
            self._enter(Phase.FLYING, patience)
        elif self.phase is Phase.FLYING and overdue:
            text = f"The policy has sent no action for {patience:g} s"
            self.react(Alarm("policy", None, Reaction.LAND, text))
        elif self.phase is Phase.STOPPING and self._tick % self._ticks == 1 % self._ticks:
            if overdue or (at_rest and np.abs(reference.inputs).max() < 0.2):
                self._find_room()
        elif self.phase is Phase.CLEARING and (overdue or arrived):
            self._note_stragglers(away, "lands")
            self._begin_descent()
        elif self.phase is Phase.LANDING and reference.has_climbed(now):
            reference.climb_to(self._floor - _PRESS, now, _TOUCHING_SPEED)
            self._enter(Phase.TOUCHING_DOWN)
        elif self.phase is Phase.TOUCHING_DOWN and reference.has_climbed(now):
            self._enter(Phase.SETTLING, _SETTLING_TIME)

    def tick(self) -> None:
        """Measure, supervise, and send. Every ``ticks`` of these, a control period begins."""
        self._tick += 1
        self._now = self._tick * self._config.dt / self._ticks
        self.reading = self._lab.read()
        if self._tick % self._ticks == 0:
            self._begin_period()
        self._supervise()
        advance = (
            self._advance_in_the_air if self.phase in AIRBORNE else self._advance_on_the_ground
        )
        advance(self._now > self._deadline)
        # The firmware holds a setpoint until the next, so send the middle of that time.
        states = self._sample(ahead=0.5 * self._config.dt / self._ticks).tolist()
        self._lab.send([self._command(drone, state) for drone, state in enumerate(states)])

    def _command(self, drone: int, state: Setpoint) -> Setpoint | Order:
        if drone in self._cut:
            return Order.EMERGENCY_STOP
        if self.phase in AIRBORNE:
            return state
        if self.phase is Phase.GROUND and drone in self.idling():
            return Order.DISARM
        return Order.ARM if self.phase is Phase.ARMING else Order.IDLE

    def idling(self) -> list[int]:
        """Return the drones that stand armed, and do not arm themselves: their rotors turn."""
        watched = Firmware.ARMED | Firmware.AUTO_ARM | Firmware.FLYING
        flags = (report.flags & watched for report in self.reading.telemetry)
        return [drone for drone, bits in enumerate(flags) if bits == Firmware.ARMED]

    def status(self) -> Status:
        """Return the present status, and hand over the new events."""
        reference, events, self._events = self.reference, self._events, []
        airborne, axes, places = self.phase in AIRBORNE, self._axes, reference.positions[0].copy()
        places[:, 2:] += reference.lift(self._now)[0][:, None]
        positions = places + self._deviations[0, :, :axes]
        return Status(
            phase=self.phase,
            period=self.period,
            reference_positions=places,
            reference_velocities=reference.velocities[0].copy(),
            positions=positions if airborne else self.reading.positions[:, :axes],
            velocities=reference.velocities[0] + self._deviations[1, :, :axes],
            altitudes=self.reading.positions[:, 2],
            trace=np.stack(self._trace, axis=1),
            inputs=reference.inputs.copy(),
            flags=reference.flags.copy(),
            voltages=np.array([report.voltage for report in self.reading.telemetry]),
            latencies=np.array([report.latency for report in self.reading.telemetry]),
            movers=self._lab.movers(),
            target=self._lab.target(),
            obstacles=self._lab.obstacles(),
            events=events,
            abort=self._abort,
        )
