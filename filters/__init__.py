"""The MRoPE safety filter: ellipse compression, a predictive filter for each drone, and a guard."""

from mrope_env.filters.adapter import Adapter
from mrope_env.filters.adapter_checker import check_adapter
from mrope_env.filters.core.errors import UnsafeStartError
from mrope_env.filters.front import FilterResult
from mrope_env.filters.guarded_reference import GuardedReference, ReferenceResult
from mrope_env.filters.quadrotor.airframe import Airframe
from mrope_env.filters.safe_aviary import SafeAviary
from mrope_env.filters.safety_filter import SafetyFilter
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.shield import Shield, ShieldResult
from mrope_env.filters.status import FilterStatus
from mrope_env.filters.wrapper import SafetyFilterWrapper

__all__ = [
    "Adapter",
    "Airframe",
    "FilterResult",
    "FilterSettings",
    "FilterStatus",
    "GuardedReference",
    "ReferenceResult",
    "SafeAviary",
    "SafetyFilter",
    "SafetyFilterWrapper",
    "Shield",
    "ShieldResult",
    "UnsafeStartError",
    "check_adapter",
]
