"""The tables of a scenario: the reward's weights, the tracker's gains, and what is randomized."""

from pydantic import Field, ValidationInfo, field_validator

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import Settings

Range = tuple[float, float]


class RewardWeights(Settings):
    """The reward is a weighted sum: of four terms to track, and of two to navigate."""

    centroid: float = 0.4
    """Weight on the team's centroid being on the target."""
    standoff: float = 0.2
    """Weight on the drone being at the stand-off distance."""
    spread: float = 0.2
    """Weight on the drone having its own share of the circle around the target."""
    sight: float = 0.2
    """Weight on the drone seeing the target past the trees."""
    centroid_scale: float = Field(0.2, gt=0.0)
    """Tracking error at which the centroid term is one half (m)."""
    standoff_scale: float = Field(0.25, gt=0.0)
    """Error in distance at which the stand-off term is one half (m)."""
    progress: float = 0.5
    """To navigate: weight on the speed towards the goal, over max_speed."""
    arrival: float = 1.0
    """To navigate: weight on being at the goal."""
    spin: float = Field(0.1, ge=0.0)
    """With an action for the rotors: taken from the reward for each pi rad/s of yaw rate."""
    collision: float = Field(0.0, ge=0.0)
    """Taken from the reward of a drone that collides."""


class TrackerSettings(Settings):
    """Gains of the aggregative tracker."""

    gamma_standoff: float = Field(5.0, ge=0.0)
    """Weight on the distance to the centroid (the paper's gamma_1)."""
    gamma_centroid: float = Field(10.0, ge=0.0)
    """Weight on the centroid's distance to the target (gamma_2)."""
    gamma_measured: float = Field(2.0, ge=0.0)
    """Weight on staying near the measured position (gamma_3)."""
    gamma_spacing: float = Field(20.0, ge=0.0)
    """Weight on keeping clear of sensed neighbours. Not in the paper."""
    step_size: float = Field(1e-3, gt=0.0, le=1.0)
    """The optimiser's step size (alpha)."""
    iterations: int = Field(10, ge=1, le=1000)
    """Optimiser iterations for each control step."""
    kp: float = Field(8.0, ge=0.0)
    """Position gain (1/s^2)."""
    kv: float = Field(5.0, ge=0.0)
    """Velocity gain (1/s)."""
    ki: float = Field(0.0, ge=0.0)
    """Integral gain (1/s^3)."""
    anticipate: bool = True
    """Move the plan with the target, and feed its motion forward. Off in the paper."""


class Randomization(Settings):
    """Ranges [low, high] that replace the setting of the same name, drawn anew at each reset."""

    target_speed: Range | None = None
    """Target speed (m/s)."""
    tree_pitch: Range | None = None
    """Pitch of the generated forest (m)."""
    tree_radius: Range | None = None
    """Radius of the generated trees (m)."""
    disturbance: Range | None = None
    """Largest gust (m/s^2)."""
    latency: Range | None = None
    """Latency of the link, in the crazyflie physics (s)."""
    mass_error: Range | None = None
    """Error in mass, as a share, in the crazyflie physics."""

    @field_validator("*")
    @classmethod
    def _check_order(cls, value: Range | None, info: ValidationInfo) -> Range | None:
        if value is not None and value[0] > value[1]:
            raise InputError(f"{info.field_name} must be [low, high], got {list(value)}.")
        return value
