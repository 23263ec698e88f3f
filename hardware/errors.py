"""What can go wrong in the lab."""


class HardwareError(RuntimeError):
    """The swarm cannot fly. The message names the drone and the cause."""


class PreflightError(HardwareError):
    """Connecting or a pre-flight check failed. Nothing has taken off."""


class FlightAbortedError(HardwareError):
    """The supervisor ended the flight. By the time this is raised, the swarm is down."""
