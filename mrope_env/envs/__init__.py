"""The forms of the environment. Each only changes the shape of a ``Simulation``."""
