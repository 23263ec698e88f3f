"""The real swarm, with the API of the simulation. So far it has only met the emulator."""

from mrope_env.hardware.emulator import Fault
from mrope_env.hardware.errors import FlightAbortedError, HardwareError, PreflightError
from mrope_env.hardware.factory import PAPER_ARENA, parallel_env
from mrope_env.hardware.fleet import Fleet

__all__ = [
    "PAPER_ARENA",
    "Fault",
    "Fleet",
    "FlightAbortedError",
    "HardwareError",
    "PreflightError",
    "parallel_env",
]
