"""What can be made to go wrong in a rehearsal."""

import math

from pydantic import Field, field_validator

from mrope_env.filters.core.validation import Settings, check_choice

KINDS = {  # each kind's default value; a kind that has no size has 1.0
    "packet_loss": 0.2,  # this share of setpoints and forwarded poses is lost
    "latency": 0.3,  # (s) each way on the link
    "uplink_latency": 0.1,  # (s) towards the drone only
    "link_loss": 1.0,  # nothing gets through
    "lost_acks": 0.1,  # this share of a radio's acknowledgements is lost
    "usb_error": 0.01,  # this share of a radio's packets is followed by an error on the USB
    "missed_commands": 1.0,  # setpoints and arming requests are ignored
    "pose_dropout": 1.0,  # the body is hidden, or its positioning deck is blind
    "nan_pose": 1.0,
    "pose_glitch": 3.2,  # (m) its measured position is this far off, along +y
    "frozen_pose": 0.0,  # (m) capture repeats its last pose, with this much jitter
    "swapped_bodies": 1.0,  # capture swaps its name with that of the fleet's next body
    "slow_capture": 0.09,  # (s) its poses are this late
    "swapped_axes": 1.0,  # the capture system has y up
    "flipped_body": 1.0,  # the body is tracked upside down
    "low_battery": 3.0,  # (V) whatever the load
    "weak_battery": 2.6,  # (V) under load; it rests at a normal voltage
    "battery_sag": 0.87,  # (V) by which the voltage falls under load
    "heavy": 0.3,  # the drone is heavier than its ctrlMel.mass by this share
    "heading_drift": 15.0,  # (degrees/s) it turns in the air, and does not know
    "deck_fault": 1.0,  # its firmware reports a faulty deck
    "cannot_arm": 1.0,  # its own checks fail
    "slow_arming": 3.0,  # (s) its rotors take this long to spin up
    "old_firmware": 11.0,  # its version of CRTP
    "restart": 1.0,  # it loses power for a moment, and forgets all that it was told
    "gust": 4.5,  # (m/s^2) along +y
    "tumble": 1.0,
    "turned": 19.0,  # (degrees) it is put down facing this far from +x
    "coarse_deck": 0.15,  # (m) the error that its positioning deck states, as Loco's does
    "uptime": 16773.0,  # (s) it has been on this long: its log's clock wraps 4 s after connecting
    "walking": 0.5,  # (m/s) the tracked obstacles walk through where the team is
}


class Fault(Settings):
    """Something that goes wrong in a rehearsal on the emulator.

    For example, ``Fault(kind="pose_dropout", drone="cf2", after=5, duration=0.3)`` hides cf2 from
    motion capture for 0.3 s, starting 5 s after the take-off. On the command line, that is
    ``--fault pose_dropout,drone=cf2,after=5,duration=0.3``.
    """

    kind: str
    """What goes wrong, such as ``pose_dropout``, ``link_loss`` or ``low_battery``. The emulator's
    page (docs/emulator.md) describes every kind.
    """
    drone: str | None = None
    """The name of the drone, or of another tracked body, that has the fault. By default every drone
    has it.
    """
    value: float | None = None
    """The size of the fault, for the kinds that have one. Its unit and its default depend on the
    kind: for example, seconds for ``latency`` and volts for ``low_battery``.
    """
    after: float | None = Field(None, ge=0.0)
    """When the fault starts, counted from the first take-off (s). By default it is there from the
    outset, so the pre-flight checks meet it too.
    """
    duration: float | None = Field(None, gt=0.0)
    """How long the fault lasts (s). By default it never ends."""

    @field_validator("kind")
    @classmethod
    def _check_kind(cls, kind: str) -> str:
        check_choice("fault", kind, KINDS)
        return kind


class FaultSchedule:
    """Says which faults hold when."""

    def __init__(self) -> None:
        self.takeoff = math.inf
        self._faults: list[tuple[Fault, float]] = []

    def add(self, fault: Fault, now: float) -> None:
        """Schedule a fault."""
        self._faults.append((fault, now))

    def active(self, drone: str, now: float, is_drone: bool) -> dict[str, float]:
        """Return the value of each kind of fault that a drone or another body has now."""
        found = {}
        for fault, added in self._faults:
            start = added if fault.after is None else self.takeoff + fault.after
            applies = fault.drone == drone if fault.drone else is_drone or fault.kind == "walking"
            if applies and start <= now < start + (fault.duration or math.inf):
                found[fault.kind] = KINDS[fault.kind] if fault.value is None else fault.value
        return found
