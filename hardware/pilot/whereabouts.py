"""How far each body is from its reference, and where a body may be while it is not seen."""

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.hardware.links.lab import Reading
from mrope_env.hardware.links.positioning import blind_drift
from mrope_env.hardware.links.tracks import FRESH
from mrope_env.hardware.pilot.supervisor import TELEMETRY_BRAKE
from mrope_env.physics.crazyflie.link import POSE_AGE

_LONGEST_BLIND = 2.5  # (s) by when a drone that has no poses is down
_LONGEST_SILENCE = 2.5  # (s) by when a drone that hears nothing has stopped its own motors
_FADING = 0.98  # of a speed in each tick: the estimator takes about a second to forget its drag
_RECOVERY = 1.0  # (s) that a drone needs after an outage or a gap in its poses
_LEASH = 0.25  # (m) the furthest that a setpoint may be from a body that drifted in an outage


class Whereabouts:
    """Compares the measurements with the reference that the bodies should be at.

    Attributes:
        deviations: (2, N, 3) of position (m) and of velocity (m/s), as last measured.
    """

    def __init__(self, config: Config, captured: bool) -> None:
        self._config, self._captured = config, captured
        self.deviations = np.zeros((2, config.n_drones, 3))
        self._speeds = np.zeros(config.n_drones)  # lately, up to each drone's last pose
        self._silences, self._shaken = np.zeros((2, config.n_drones))
        self._leashed = np.zeros(config.n_drones, dtype=bool)

    def update(self, reading: Reading, followed: Floats, floors: Floats) -> None:
        """Take a reading, given the states (N, 2, 3) that the bodies should have now.

        With motion capture, a drone steers by the same late pose that we see, so the latency does
        not affect the deviation. A drone with a deck follows late setpoints and then reports late,
        so its position is compared with an older reference.
        """
        ages, fresh = reading.position_ages.clip(POSE_AGE, FRESH), reading.position_ages <= FRESH
        if not self._captured:
            ages = ages + POSE_AGE + 2.0 * reading.latencies
        expected = followed[:, 0] - ages[:, None] * followed[:, 1]
        expected[:, 2] = np.maximum(expected[:, 2], floors)
        self.deviations[0, fresh] = (reading.positions - expected)[fresh]
        self.deviations[1] = [report.velocity for report in reading.telemetry] - followed[:, 1]
        lately = np.maximum(np.linalg.norm(followed[:, 1], axis=1), _FADING * self._speeds)
        self._speeds[fresh] = lately[fresh]
        self._silences = reading.time - np.array([report.arrival for report in reading.telemetry])
        silent = self._silences > TELEMETRY_BRAKE
        self._shaken[silent | ~fresh] = reading.time + _RECOVERY
        self._leashed = silent | (self._leashed & (np.hypot(*self.deviations[0].T[:2]) > 0.1))

    def shaken(self, now: float) -> Bools:
        """Return (N,) which drones have just been without their link or their poses."""
        return self._shaken > now

    def unheard(self) -> Bools:
        """Return (N,) which drones may be in the air with no setpoints."""
        return (self._silences > TELEMETRY_BRAKE) & (self._silences < _LONGEST_SILENCE)

    def heights(self, reading: Reading) -> Floats:
        """Return (N,) the measured heights (m), with NaN for those that are not fresh."""
        return np.where(reading.position_ages <= FRESH, reading.positions[:, 2], np.nan)

    def estimated_heights(self, reading: Reading) -> Floats:
        """Return (N,) the heights (m) that the drones estimate and steer by, or NaN if stale."""
        rows = [(reading.time - r.time, r.position[2], r.velocity[2]) for r in reading.telemetry]
        ages, heights, speeds = np.transpose(rows)
        return heights + speeds * np.where(ages <= FRESH, ages, np.nan)

    def leashed(self, reading: Reading, setpoints: Floats) -> Floats:
        """Keep setpoints (N, 3, 3) near the bodies that an outage has set adrift.

        The firmware has no limit on tilt, and would overturn a drone for a distant setpoint.
        """
        for drone in np.flatnonzero(self._leashed & (reading.position_ages <= FRESH)):
            offset = self.deviations[0, drone, :2]
            setpoints[drone, 0, :2] += offset * (1.0 - _LEASH / max(np.hypot(*offset), _LEASH))
        return setpoints

    def disc(self, drone: int, reading: Reading, references: Floats) -> Floats:
        """Return a disc (1, 3) that contains a lost drone: x, y and radius (m).

        A drone with no poses follows its reference by dead reckoning, so its disc grows with time.
        """
        blind = min(float(reading.position_ages[drone]), _LONGEST_BLIND)
        centre = reading.positions[drone, :2]
        drift = min(float(np.linalg.norm(self.deviations[0, drone, :2])), 0.3)
        if blind > FRESH:
            centre = references[drone, :2]
            drift = self._config.tracking_margin + blind_drift(self._speeds[drone], blind)
        return np.array([[*centre, self._config.drone_radius + drift]])
