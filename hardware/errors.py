"""What can go wrong in the lab."""


class HardwareError(RuntimeError):
    """The base class of the lab's errors. The message names the drone and the cause."""


class PreflightError(HardwareError):
    """Connecting or a pre-flight check failed. Nothing has taken off."""


class FlightAbortedError(HardwareError):
    """The supervisor or the operator ended the flight early.

    The team is down by the time this is raised, unless the message says otherwise.
    """
