"""What has gone wrong in a flight, and what follows from it."""

from collections.abc import Iterable
from typing import NamedTuple

from mrope_env.filters.status import FilterStatus
from mrope_env.hardware.status import Event, Reaction

# The causes of a landing that leave the drone under our control.
_STILL_STEERED = ("battery", "latency", "latency unknown", "mass", "swap")
_OUTCOMES = {
    Reaction.NOTE: "",
    Reaction.BRAKE: " The team brakes.",
    Reaction.LAND: " The team lands.",
    Reaction.EMERGENCY_STOP: " Its motors are stopped, and the team lands.",
}


class Alarm(NamedTuple):
    """A problem that holds right now."""

    cause: str  # the cause and the drone together identify a problem
    drone: int | None
    reaction: Reaction
    message: str
    after: float = 0.0  # (s) how long the problem must last before the reaction
    flag: FilterStatus = FilterStatus.STALE_STATE  # what a brake reports in the infos


class AlarmLog:
    """Records each alarm once.

    Attributes:
        events: The events that have not yet been passed to the environment.
        abort: Why the flight was ended, if it was.
        braking: The flags of the brakes since the last control period began.
        lost: The drones that can no longer be steered.
        cut: The drones whose motors are stopped.
    """

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.abort: str | None = None
        self.braking = 0
        self.lost: set[int] = set()
        self.cut: set[int] = set()
        self._raised: set[tuple] = set()

    def add(self, alarm: Alarm, now: float) -> None:
        """Take an alarm. It becomes an event if it is new."""
        message = f"{alarm.message}.{_OUTCOMES[alarm.reaction]}"
        if alarm[:3] not in self._raised:
            self._raised.add(alarm[:3])
            self.events.append(Event(now, alarm.reaction.name.lower(), message))
        if alarm.reaction is Reaction.BRAKE:
            self.braking |= alarm.flag
        if alarm.reaction >= Reaction.LAND:
            self.abort = self.abort or message
            if alarm.drone is not None and alarm.cause not in _STILL_STEERED:
                self.lost.add(alarm.drone)
            if alarm.drone is not None and alarm.reaction is Reaction.EMERGENCY_STOP:
                self.cut.add(alarm.drone)

    def keep(self, alarms: Iterable[Alarm]) -> None:
        """Forget the brakes and notes that have ended, so that a recurrence is a new event.

        An alarm that calls for a landing is never forgotten, and so is reported only once.
        """
        active = {alarm[:3] for alarm in alarms}
        self._raised = {key for key in self._raised if key in active or key[2] >= Reaction.LAND}

    def ended_by(self, cause: str, drone: int) -> bool:
        """Say whether a drone's landing has been called for, for this cause."""
        return (cause, drone, Reaction.LAND) in self._raised

    @property
    def causes(self) -> set[str]:
        """The causes for which a landing has been called."""
        return {cause for cause, _, reaction in self._raised if reaction >= Reaction.LAND}
