"""The defaults and the margin of a scenario whose policy commands thrusts or body rates."""

from collections.abc import Mapping
from typing import Any

from mrope_env.config.deviation import DOWNWASH
from mrope_env.config.physics import worst
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES, Airframe, Craft, Errors
from mrope_env.filters.settings import FilterSettings

ROTOR_ACTIONS = ("motors", "rates")
ROTOR_DEFAULTS = {"physics": "crazyflie", "dimensions": 3, "dt": 0.02}
# The CF2X of gym-pybullet-drones, with PyBullet's damping as its drag.
AVIARY_DRONE = Airframe(
    mass=0.027,
    inertia=(1.4e-5, 1.4e-5, 2.17e-5),
    max_thrust=2.25 * 0.027 * 9.8 / 4,
    arm=0.0397,
    torque_ratio=7.94e-12 / 3.16e-10,
    drag=0.06 * 0.027,
    gravity=9.8,
)


def for_rotors(preset: Mapping[str, Any], dt: Any) -> dict[str, Any]:
    """Adapt a preset to the period ``dt`` (s). Episodes last as long, and there is no latency."""
    values = {name: value for name, value in preset.items() if name != "dt"}
    if values.get("max_cycles") and isinstance(dt, float) and dt > 0.0:
        own = preset.get("dt", FilterSettings.model_fields["dt"].default)
        values["max_cycles"] = max(round(values["max_cycles"] * own / dt), 1)
    if isinstance(values.get("randomize"), Mapping):
        values["randomize"] = {k: v for k, v in values["randomize"].items() if k != "latency"}
    return values


def _budget(craft: Craft, values: Mapping[str, Any]) -> Any:
    from mrope_env.filters.quadrotor.margin import budget_of  # no other scenario needs SciPy for it

    limits = values["dt"], values["max_speed"], values["max_acceleration"]
    return budget_of(craft.airframe, craft.errors, *limits)


def craft_of(values: Mapping[str, Any]) -> Craft:
    """Return the airframe and the bounds on its errors, as the shield needs them.

    Downwash is added to the disturbance. Its size is the push on the lowest drone of a stack, at
    the gap that the drones would keep if there were no downwash.
    """
    frame = AVIARY_DRONE if values["physics"] == "pybullet" else CRAZYFLIES[values["airframe"]]
    errors = Errors(*(worst(values, name) for name in Errors._fields))
    craft = Craft(frame, errors, values["action"] == "rates")
    if values["simulate_downwash"]:
        gap = (
            2.0 * (values["drone_radius"] + _budget(craft, values).margin) + values["safety_margin"]
        )
        push = errors.disturbance + DOWNWASH / (values["downwash"] * gap) ** 2
        return craft._replace(errors=errors._replace(disturbance=push))
    return craft


def shield_margin(values: Mapping[str, Any]) -> float:
    """Return how far (m) the shield lets a scenario's bodies be from their references."""
    return _budget(craft_of(values), values).margin
