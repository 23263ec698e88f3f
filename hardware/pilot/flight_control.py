"""The state machine of a flight, from arming to landing. The pilot calls it at every tick."""

from collections import deque

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus
from mrope_env.hardware.landing import landing_places
from mrope_env.hardware.links.lab import Lab
from mrope_env.hardware.links.latency import probe
from mrope_env.hardware.links.link import Order, Setpoint
from mrope_env.hardware.links.tracks import FRESH, POSE_LAND
from mrope_env.hardware.pilot.alarms import Alarm, AlarmLog
from mrope_env.hardware.pilot.hover_check import HoverCheck
from mrope_env.hardware.pilot.lift import BLIND_SPEED, CLIMB_SPEED, TOUCHING_SPEED
from mrope_env.hardware.pilot.setpoints import Setpoints
from mrope_env.hardware.pilot.setup import Setup
from mrope_env.hardware.pilot.supervisor import Supervisor
from mrope_env.hardware.pilot.whereabouts import Whereabouts
from mrope_env.hardware.status import Firmware, Phase, Reaction, Status
from mrope_env.physics.crazyflie.airframes import POSE_ERROR
from mrope_env.world.mission import TARGET_RADIUS

UNDER_WAY = (Phase.TAKING_OFF, Phase.GATHERING, Phase.FLYING)
_ENDING = (Phase.STOPPING, Phase.CLEARING, Phase.LANDING)
_STEERED = (Phase.GATHERING, Phase.CLEARING)
AIRBORNE = UNDER_WAY + _ENDING
_ARMING_TIME = 5.0  # (s) a Brushless may need 2 s to spin up
_STOPPING_TIME = 2.5  # (s) at most, before the descent
_CLEARING_TIME = 8.0  # (s) at most, to get out from over obstacles and other drones
_SETTLING_TIME = 3.0  # (s) a drone locks if commands stop before it knows that it has landed
_GATHERED = 0.15  # (m)
_USELESS_LATENCY = 0.2  # (s) at which poses steer a drone no better than none
# (m/s^2) The vertical wave by which the capture's latency is measured: in flight, and at take-off.
_PROBES = 1.0, 1.5
# (m) The least locSrv.extPosStdDev while the capture's latency is unknown. It is raised this far
# only for the take-off and the landing, because the margin needs a low value during the mission.
_WARY = {Phase.TAKING_OFF: 0.04} | dict.fromkeys(_ENDING, 0.1)


class FlightControl:
    """Decides what each drone is sent. It waits for nothing and starts no thread.

    Attributes:
        phase: What the team is doing.
        period: How many control periods have begun.
        action: The policy's inputs (N, D) for the next period, and the period that it observed.
        target_plan: (2, 2) where the target should be, and its velocity.
        setups: Each drone's ``Setup``, once the drones are connected.
        sags: (N,) by how much each battery's voltage fell at the last take-off (V), or NaN.
    """

    def __init__(self, config: Config, lab: Lab, limits: Limits, guarded: bool, ticks: int) -> None:
        self.phase, self.period = Phase.GROUND, 0
        self.action: tuple[Floats, int] | None = None
        self.target_plan = np.zeros((2, 2))
        self.setups: list[Setup] = []
        self.sags = self._resting = np.full(config.n_drones, np.nan)
        self.reference = Setpoints(config, limits, ticks)
        self.reading = lab.read()
        self._config, self._lab, self._guarded, self._ticks = config, lab, guarded, ticks
        self._alarms, self._supervisor = AlarmLog(), Supervisor(config, lab, self.setups)
        self._hover, self._bodies = HoverCheck(lab, self.setups), Whereabouts(config, lab.captured)
        self._tick, self._now, self._deadline = 0, 0.0, 0.0
        self._limits, self._axes = limits, config.dimensions
        self._fixed, self._goals = config.given_obstacles(), self.reference.positions[0].copy()
        if self._axes == 3:  # compile on the ground
            landing_places(self._goals, self._fixed, limits)
        self._trace = deque([self.reading.positions[:, : self._axes]] * ticks, maxlen=ticks)

    def _enter(self, phase: Phase, allowed: float = np.inf) -> None:
        self.phase, self._deadline = phase, self._now + allowed

    def place(self, obstacles: Obstacles) -> None:
        """Put the reference on the drones, or raise ``UnsafeStartError``."""
        self._fixed = obstacles
        self.reference.start(self.reading.positions, self._obstacles())

    def take_off(self, goals: Floats, target_plan: Floats) -> None:
        """Arm, climb, and gather at ``goals`` (N, D)."""
        self._goals, self.target_plan, self.action = goals, target_plan, None
        self._resting, self._hover = self._voltages(), HoverCheck(self._lab, self.setups)
        for drone in range(len(goals)) if self._lab.captured else ():
            self._lab.forget_capture(drone)
        if self._alarms.abort is None:  # an earlier abort, or the operator's, forbids the take-off
            self._enter(Phase.ARMING, _ARMING_TIME)

    def land(self) -> None:
        """Stop, and then descend."""
        if self.phase is Phase.ARMING:
            self._enter(Phase.GROUND)
        elif self.phase in UNDER_WAY:
            self.reference.lift.hold()
            self._enter(Phase.STOPPING, _STOPPING_TIME)

    def react(self, alarm: Alarm) -> None:
        """Record an alarm, and carry out its reaction."""
        self._alarms.add(alarm, self._now)
        if alarm.reaction >= Reaction.LAND:
            self.land()

    def note(self, text: str) -> None:
        """Record something that needs no reaction."""
        self.react(Alarm(text, None, Reaction.NOTE, text))

    def _voltages(self) -> Floats:
        return np.array([report.voltage for report in self.reading.telemetry])

    def _supervise(self) -> None:
        """Raise the alarms. A drone with no usable position or heading comes down at once."""
        reading, lab, lift = self.reading, self._lab, self.reference.lift
        axes = self._axes if self.phase in (*_STEERED, Phase.FLYING) else 2  # the guarded axes
        lift.down[list(self._alarms.cut)] = True
        flying = np.flatnonzero(~lift.down).tolist()
        alarms = self._supervisor.check(reading, flying, self._bodies.deviations[0], axes)
        self._alarms.keep(alarms)
        for alarm in alarms:
            self.react(alarm)
        if self._alarms.abort is not None:
            late = lab.captured & (reading.latencies > _USELESS_LATENCY)
            turned = [self._alarms.ended_by("heading", drone) for drone in range(len(late))]
            lift.descend((reading.blind > POSE_LAND) | late | turned, BLIND_SPEED)
        for drone in flying if lab.captured else ():
            least = _WARY.get(self.phase, 0.01) if np.isnan(lab.capture_latencies[drone]) else 0.0
            error = self.setups[drone].pose_error(reading.latencies[drone], least)
            lab.links[drone].want({POSE_ERROR: error})

    def _obstacles(self) -> Obstacles:
        """Return the obstacles, plus tracked bodies, lost drones, and in a landing the target."""
        found = [self._lab.tracks.obstacles()]
        references = self.reference.positions[0]
        found += [self._bodies.disc(d, self.reading, references) for d in self._alarms.lost]
        target = self._lab.tracks.target()
        if target is not None and self.phase in _ENDING:
            found.append(np.array([[*target[0], TARGET_RADIUS]]))
        return self._fixed.with_columns(np.concatenate(found))

    def _begin_period(self) -> None:
        reference, flags, lost = self.reference, self._alarms.braking, self._alarms.lost
        wishes, guarded, driving = reference.stopping(), True, False
        if self.phase is Phase.TAKING_OFF:  # straight up: the start may lack the widened margin
            guarded = False
        elif self.phase in _STEERED:
            wishes, flags = reference.towards(self._goals), flags * (self.phase not in _ENDING)
        elif self.phase is Phase.FLYING and self.action is None:
            flags |= FilterStatus.STALE_STATE  # this makes the guard fly the backup input
        elif self.phase is Phase.FLYING and self.action is not None:
            (wishes, seen), guarded, driving = self.action, self._guarded, not flags
            flags |= FilterStatus.LATE_ACTION if seen != self.period else 0
            self._deadline = self._now + self._lab.fleet.policy_timeout
        elif self.phase in _ENDING:
            flags = 0  # stopping at the limit is quicker than the backup input
        if self.phase in AIRBORNE:
            steer = self.phase in _STEERED
            reference.commit(wishes, int(flags), self._obstacles(), guarded, lost, steer)
        self.action, self._alarms.braking = None, 0
        self.period += 1
        self._drive_robot(driving)

    def _drive_robot(self, moving: bool) -> None:
        if (robot := self._lab.robot) is None:
            return
        track = self._lab.tracks[self._lab.fleet.target.body or ""]
        steering = moving or self.phase in (Phase.TAKING_OFF, Phase.GATHERING)
        if steering and track.pose is not None and track.age(self.reading.time) < FRESH:
            robot.follow(track.pose, self.target_plan, moving)
        else:
            robot.drive(0.0, 0.0)

    def _advance_on_the_ground(self, overdue: bool) -> None:
        flags, lost = [report.flags for report in self.reading.telemetry], self._alarms.lost
        if self.phase is Phase.SETTLING:
            if overdue or not any(
                f & Firmware.FLYING for i, f in enumerate(flags) if i not in lost
            ):
                self._enter(Phase.GROUND)
        elif self.phase is Phase.ARMING:
            waiting = self._not_ready()
            if waiting is None:
                self.reference.lift_off()
                self._enter(Phase.TAKING_OFF)
            elif overdue:
                self.react(Alarm("arming", None, Reaction.LAND, waiting))

    def _not_ready(self) -> str | None:
        """Say why the team cannot lift off yet."""
        for name, report in zip(self._lab.names, self.reading.telemetry, strict=True):
            track = self._lab.tracks[name]
            if self.reading.time - report.time > FRESH or not report.flags & Firmware.CAN_FLY:
                return f"{name} does not arm"
            if track.doubt or track.age(self.reading.time) > FRESH:
                return f"{name} has had no valid position ({track.doubt or 'it is hidden'})"
        return None

    def _find_room(self) -> None:
        """In 3D, first lead the drones out from over obstacles and each other."""
        self._goals = self.reference.positions[0].copy()
        if self._axes == 3:
            steered = np.flatnonzero(~self.reference.lift.descending).tolist()
            steered = [drone for drone in steered if drone not in self._alarms.lost]
            places, stuck = landing_places(self._goals[steered], self._obstacles(), self._limits)
            if stuck:
                self.note(
                    f"no clear way down for {', '.join(self._lab.names[steered[k]] for k in stuck)}"
                )
            if (places != self._goals[steered]).any():
                self._goals[steered] = places
                self._enter(Phase.CLEARING, _CLEARING_TIME)
                return
        self._begin_descent()

    def _note_stragglers(self, away: Floats, verb: str) -> None:
        if away.max() >= _GATHERED:
            self.note(f"{self._lab.names[away.argmax()]} {verb} {away.max():.1f} m from its place")

    def _begin_descent(self) -> None:
        """Start the descent. It is slow if a body has strayed, as that body could overshoot."""
        strayed = self._alarms.causes == {"tracking"}
        self.reference.lift.descend(slice(None), TOUCHING_SPEED if strayed else CLIMB_SPEED)
        self._enter(Phase.LANDING)

    def _end_climb(self, away: Floats) -> None:
        alarms = self._hover.check(self.reading, self._bodies.deviations[0], self._is_calm())
        if alarms is not None:
            self.sags = self._resting - self._voltages()
            self._enter(Phase.GATHERING, 5.0 + away.max() / 0.3)
        for alarm in alarms or ():
            self.react(alarm)

    def _is_calm(self) -> bool:
        reading = self.reading
        in_time = all(map(Setup.covers, self.setups, reading.latencies))
        return in_time and not self._bodies.shaken(reading.time).any()

    def _advance_in_the_air(self, overdue: bool) -> None:
        reference, patience = self.reference, self._lab.fleet.policy_timeout
        away = np.linalg.norm(self._goals - reference.positions[0], axis=1)
        at_rest = np.abs(reference.velocities).max() < 0.03
        arrived = away.max() < _GATHERED and at_rest
        if reference.lift.down.all():
            self._enter(Phase.SETTLING, _SETTLING_TIME)
        elif self.phase is Phase.TAKING_OFF and reference.lift.risen:
            self._end_climb(away)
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

    def tick(self) -> None:
        """Measure, supervise and send, once. Every ``ticks`` calls, a control period begins."""
        reference, lift, bodies = self.reference, self.reference.lift, self._bodies
        self._tick += 1
        interval, tick = self._config.dt / self._ticks, self._tick % self._ticks
        self._now = self._tick * interval
        self.reading = reading = self._lab.read()
        if tick == 0:
            self._begin_period()
        followed = reference.followed(tick)
        bodies.update(reading, followed, lift.floors)
        self._trace.append((followed[:, 0] + bodies.deviations[0])[:, : self._axes])
        if self.phase in AIRBORNE:
            self._supervise()
            self._advance_in_the_air(self._now > self._deadline)
            bases = followed[:, 0, 2] - lift.state[0]
            heights = bodies.heights(reading), bodies.estimated_heights(reading)
            lift.advance(interval, bases, *heights, bodies.unheard())
        else:
            self._advance_on_the_ground(self._now > self._deadline)
        aloft = ~lift.down & (followed[:, 0, 2] > lift.floors + 0.1)
        self._lab.expect(self.phase in (Phase.ARMING, *AIRBORNE), aloft)
        states = bodies.leashed(reading, reference.sent(tick))
        if self._lab.captured:
            self._add_probe(states[:, 2, 2], aloft & ~lift.descending)
        self._lab.send([self._command(*each) for each in enumerate(states.tolist())])

    def _add_probe(self, upward: Floats, drones: Bools) -> None:
        """Add the probing wave to some drones' upward accelerations (N,).

        The wave shrinks by as much as the reference accelerates, so it never competes for thrust.
        """
        size = _PROBES[self.phase is Phase.TAKING_OFF]
        spare = (size - np.abs(upward - self.reference.lift.state[2])).clip(0.0)
        upward += spare * drones * probe(self._now)

    def _command(self, drone: int, state: Setpoint) -> Setpoint | Order:
        if drone in self._alarms.cut:
            return Order.EMERGENCY_STOP
        if not self.reference.lift.down[drone]:
            return state
        if self.phase is Phase.GROUND and drone in self.idling():
            return Order.DISARM
        return Order.ARM if self.phase is Phase.ARMING else Order.IDLE

    def idling(self) -> list[int]:
        """Return the drones that stand with their rotors turning, and that we have to disarm."""
        watched = Firmware.ARMED | Firmware.AUTO_ARM | Firmware.FLYING
        flags = (report.flags & watched for report in self.reading.telemetry)
        return [drone for drone, bits in enumerate(flags) if bits == Firmware.ARMED]

    def status(self) -> Status:
        """Return the present status, and hand over the new events."""
        reference, tracks, axes = self.reference, self._lab.tracks, self._axes
        events, self._alarms.events = self._alarms.events, []
        airborne, places = self.phase in AIRBORNE, reference.positions[0].copy()
        places[:, 2:] += reference.lift.state[0, :, None]
        deviations = self._bodies.deviations[..., :axes] * airborne
        positions, velocities = reference.followed(-1).swapaxes(0, 1)[..., :axes] + deviations
        return Status(
            phase=self.phase,
            period=self.period,
            reference_positions=places,
            reference_velocities=reference.velocities[0].copy(),
            positions=positions if airborne else self.reading.positions[:, :axes],
            velocities=velocities * airborne,
            deviations=deviations,
            altitudes=self.reading.positions[:, 2],
            trace=np.stack(self._trace, axis=1),
            inputs=reference.inputs.copy(),
            flags=reference.flags.copy(),
            voltages=self._voltages(),
            latencies=self.reading.latencies,
            movers=tracks.movers(),
            target=tracks.target(),
            obstacles=tracks.obstacles(),
            events=events,
            abort=self._alarms.abort,
        )
