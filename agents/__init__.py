"""Policies: the aggregative tracker, and those that try to crash."""

from mrope_env.agents.stress import RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.agents.tracker import AggregativeTracker

__all__ = ["AggregativeTracker", "RamDronePolicy", "RamTreePolicy", "RandomPolicy"]
