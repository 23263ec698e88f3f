"""The tables of a scenario: the reward's weights, the tracker's gains, and what is randomized."""

from pydantic import Field, ValidationInfo, field_validator

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import Settings

Range = tuple[float, float]


class RewardWeights(Settings):
    """The weights and scales of the built-in reward."""

    centroid: float = 0.4
    """For ``track``, the weight of the reward for keeping the team's centroid on the target."""
    standoff: float = 0.2
    """For ``track``, the weight of the reward for being ``standoff`` away from the target."""
    spread: float = 0.2
    """For ``track``, the weight of the reward for spreading evenly around the target."""
    sight: float = 0.2
    """For ``track``, the weight of the reward for having a clear view of the target."""
    centroid_scale: float = Field(0.2, gt=0.0)
    """The distance between the team's centroid and the target at which the ``centroid`` reward
    falls to one half (m).
    """
    standoff_scale: float = Field(0.25, gt=0.0)
    """The error in a drone's distance from the target at which the ``standoff`` reward falls to one
    half (m).
    """
    progress: float = 0.5
    """For ``navigate``, the weight of the drone's speed towards its goal, which is measured as a
    fraction of ``max_speed``.
    """
    arrival: float = 1.0
    """For ``navigate``, the weight of the reward for being near the goal. That reward is 1 at the
    goal, and one half at a distance of ``goal_radius``.
    """
    spin: float = Field(0.1, ge=0.0)
    """The penalty for each pi rad/s of yaw rate, when ``action`` is ``motors`` or ``rates``."""
    collision: float = Field(0.0, ge=0.0)
    """The penalty that is subtracted from the reward of a drone that collides."""


class TrackerSettings(Settings):
    """The gains of ``AggregativeTracker``: its optimiser's, and then its PID controller's."""

    gamma_standoff: float = Field(5.0, ge=0.0)
    """The weight, in the tracker's cost, on each drone being ``standoff`` away from the team's
    centroid. It is the paper's gamma_1.
    """
    gamma_centroid: float = Field(10.0, ge=0.0)
    """The weight, in the tracker's cost, on the distance from the team's centroid to the target. It
    is the paper's gamma_2.
    """
    gamma_measured: float = Field(2.0, ge=0.0)
    """The weight, in the tracker's cost, on the distance from a drone's planned position to its
    measured position. It is the paper's gamma_3.
    """
    gamma_spacing: float = Field(20.0, ge=0.0)
    """The weight, in the tracker's cost, on keeping a drone's planned position away from the drones
    that it senses. The paper has no such term.
    """
    step_size: float = Field(1e-3, gt=0.0, le=1.0)
    """The size of each gradient step of the tracker's optimiser. It is the paper's alpha."""
    iterations: int = Field(10, ge=1, le=1000)
    """The number of gradient steps that the tracker's optimiser takes in each control period."""
    kp: float = Field(8.0, ge=0.0)
    """The gain of the tracker's controller on the error in position (1/s^2)."""
    kv: float = Field(5.0, ge=0.0)
    """The gain of the tracker's controller on the error in velocity (1/s)."""
    ki: float = Field(0.0, ge=0.0)
    """The gain of the tracker's controller on the integral of the error in position (1/s^3)."""
    anticipate: bool = True
    """Whether the tracker looks ahead. If so, it moves the planned positions along with the target,
    feeds their velocity forward, and forms a single file before a narrow gap. The paper's tracker
    does not look ahead.
    """


class Randomization(Settings):
    """Ranges that replace the settings of the same names. Each reset draws from them."""

    target_speed: Range | None = None
    """The range ``[low, high]`` from which each episode draws the target's speed (m/s)."""
    tree_pitch: Range | None = None
    """The range ``[low, high]`` from which each episode draws a ``grid`` stand's pitch (m)."""
    tree_radius: Range | None = None
    """The range ``[low, high]`` from which each episode draws the radius of the trees in a ``grid``
    stand (m).
    """
    disturbance: Range | None = None
    """The range ``[low, high]`` from which each episode draws the strongest gust (m/s^2)."""
    latency: Range | None = None
    """The range ``[low, high]`` from which each episode draws the latency of the radio link, in the
    ``crazyflie`` physics (s).
    """
    mass_error: Range | None = None
    """The range ``[low, high]`` from which each episode draws the error in the drones' mass, as a
    fraction, in the ``crazyflie`` physics.
    """

    @field_validator("*")
    @classmethod
    def _check_order(cls, value: Range | None, info: ValidationInfo) -> Range | None:
        if value is not None and value[0] > value[1]:
            raise InputError(f"{info.field_name} must be [low, high], got {list(value)}.")
        return value
