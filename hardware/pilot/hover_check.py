"""The checks that need a drone in the air. They come after the climb, and before the mission."""

from collections import deque

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.links.lab import Lab, Reading
from mrope_env.hardware.margin import WEIGHING_ERROR
from mrope_env.hardware.pilot.alarms import Alarm
from mrope_env.hardware.pilot.setup import Setup
from mrope_env.hardware.status import Reaction
from mrope_env.physics.crazyflie.airframes import GRAVITY, MASS

_HOVER = 1.2  # (s) over which a drone is weighed
_PATIENCE = 10.0  # (s)


class HoverCheck:
    """Weighs each drone by how far it sags, and waits until its capture's latency is measured."""

    def __init__(self, lab: Lab, setups: list[Setup]) -> None:
        self._lab, self._setups = lab, setups
        self._sags: deque[tuple[float, Floats]] = deque()  # times (s) and sags (N,) (m)
        self._since: float | None = None

    def check(self, reading: Reading, deviations: Floats, calm: bool) -> list[Alarm] | None:
        """Return what was found, or None while it is too soon. Only a ``calm`` hover counts."""
        now, sags = reading.time, self._sags
        self._since = self._since or now
        measured = not np.isnan(self._lab.capture_latencies).any()
        if calm and measured:
            sags.append((now, -deviations[:, 2]))
        else:
            sags.clear()
        if sags and now - sags[0][0] >= _HOVER:
            return self._weigh(np.mean([sag for time, sag in sags if now - time <= _HOVER], axis=0))
        if now - self._since < _PATIENCE:
            return None
        return [Alarm("mass", None, Reaction.LAND, "The team does not settle in a hover")]

    def _weigh(self, sags: Floats) -> list[Alarm]:
        """Return an alarm for each drone whose mass is too far off.

        The controller makes up for a wrong mass like a spring, with a force of kp_z times the sag.
        """
        alarms = []
        for drone, (setup, sag) in enumerate(zip(self._setups, sags.tolist(), strict=True)):
            build, allowed = setup.loop.build, setup.loop.mass_error
            error = build.kp[2] * sag / (GRAVITY * build.mass)
            if abs(error) > allowed + WEIGHING_ERROR:
                text = (
                    f"{self._lab.names[drone]} hovers as if it weighed {error:+.0%} against its "
                    f"{MASS}, and the margin covers {allowed:.0%}. Check its propellers, or set "
                    f"{MASS} = {build.mass * (1.0 + error):.4f} in its parameters"
                )
                alarms.append(Alarm("mass", drone, Reaction.LAND, text))
        return alarms
