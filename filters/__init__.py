"""The MRoPE safety filter: ellipse compression, a predictive filter for each drone, and a guard."""

from mrope_env.filters.errors import UnsafeStartError
from mrope_env.filters.safety_filter import FilterResult, SafetyFilter
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import FilterStatus
from mrope_env.filters.wrapper import SafetyFilterWrapper

__all__ = [
    "FilterResult",
    "FilterSettings",
    "FilterStatus",
    "SafetyFilter",
    "SafetyFilterWrapper",
    "UnsafeStartError",
]
