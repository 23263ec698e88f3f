"""Policies: the aggregative tracker, saved models, and those that try to crash."""

from mrope_env.agents.onnx_policy import OnnxPolicy
from mrope_env.agents.saved import SavedPolicy, save_policy
from mrope_env.agents.stress import RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.agents.tracker import AggregativeTracker

__all__ = [
    "AggregativeTracker",
    "OnnxPolicy",
    "RamDronePolicy",
    "RamTreePolicy",
    "RandomPolicy",
    "SavedPolicy",
    "save_policy",
]
