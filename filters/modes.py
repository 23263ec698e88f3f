"""The filter's modes: which stages each has, and the checks on a choice of options."""

import math
from typing import NamedTuple

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice
from mrope_env.filters.settings import FilterSettings, Limits


class Mode(NamedTuple):
    """A mode's stages, in the order in which they run."""

    predictive: bool = False  # plans inside the ellipses around a target, as seen from above
    unblocks: bool = False  # turns a blocked wish towards a heading that has room
    evades: bool = False  # steers round movers
    guarded: bool = False  # ends in the guard, and so has the guarantee


MODES = {
    "certified": Mode(predictive=True, evades=True, guarded=True),
    "avoid": Mode(unblocks=True, evades=True, guarded=True),
    "guard": Mode(guarded=True),
    "paper": Mode(predictive=True),
    "centralized": Mode(predictive=True),
}
AUTO = "auto"  # stands for the mode that suits an environment's task
NO_FILTER = "none"
GUARDED_MODES = tuple(name for name, mode in MODES.items() if mode.guarded)
SOLVERS = ("fast", "clarabel")
COMPRESSIONS = ("shared", "consensus")


def asks_to_give_way(settings: FilterSettings) -> bool:
    """Say whether the user set ``give_way``. If only a map did, other modes may ignore it."""
    return settings.give_way and "give_way" in settings.model_fields_set


def check_options(settings: FilterSettings, mode: str, solver: str, compression: str) -> None:
    """Refuse a filter that cannot be built."""
    check_choice("filter mode", mode, MODES)
    check_choice("solver", solver, SOLVERS)
    check_choice("compression", compression, COMPRESSIONS)
    if asks_to_give_way(settings):
        require(mode, "unblocks", "give_way")
    to_stop = math.ceil(settings.max_speed / (settings.max_acceleration * settings.dt) - 1e-9)
    if MODES[mode].predictive and settings.horizon <= to_stop:
        raise InputError(
            f"horizon = {settings.horizon} is too short: a plan ends at rest, and stopping from "
            f"max_speed takes {to_stop} steps. Use a horizon of at least {to_stop + 1}."
        )


def limits_for(settings: FilterSettings, mode: str) -> Limits:
    """Return the limits that a mode works with."""
    return settings.guard_limits() if mode in GUARDED_MODES else settings.paper_limits()


def require(mode: str, stage: str, what: str) -> None:
    """Raise an error that names ``what``, unless the mode has the stage that it needs."""
    if not getattr(MODES[mode], stage):
        able = " or ".join(f"mode='{name}'" for name, m in MODES.items() if getattr(m, stage))
        raise InputError(f"Mode '{mode}' cannot honour {what}. Use {able}.")
