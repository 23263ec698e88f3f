"""The part of a scenario that says what the drones observe, do and are rewarded for."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from mrope_env.config.tables import RewardWeights, TrackerSettings
from mrope_env.files.callables import import_callable
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import Settings

FUNCTIONS = ("task", "reward_fn", "observation_fn", "scenario_fn")  # the settings that hold code

Function = Callable[..., Any] | str | None
Elevation = Annotated[float, Field(ge=-90.0, le=90.0)]


def as_task(given: Any) -> Any:
    """Return the task object for one that is given as itself, as its class, or by its name."""
    found = import_callable("task", given) if isinstance(given, str) else given
    found = found() if callable(found) else found
    if not isinstance(getattr(found, "settings", None), Mapping):
        raise InputError(
            f"task must be a mrope_env.tasks.Task, got {given!r}. For a built-in one, use preset."
        )
    return found


class TaskSettings(Settings):
    """The task, the form in which it is handed out, and the gains of the built-in policy."""

    preset: str = "default"
    """Values to start from: winding, evasive, crowd, navigate, room, lab, or one of the paper's."""
    task: Any = None
    """Your own task: a Task, or its class as module:Class."""

    target_knowledge: Literal["shared", "estimated"] = "shared"
    """shared: the target tells its path. estimated: the drones see it, and predict it."""
    target_noise: float = Field(0.05, ge=0.001, le=10.0)
    """Standard deviation of a drone's measurement of an estimated target, on each axis (m)."""

    standoff: float = Field(0.5, ge=0.0, le=100.0)
    """Distance from which each drone should watch the target (m)."""
    view_range: float = Field(1.5, gt=0.0, le=100.0)
    """How far away a drone can still see the target (m)."""
    max_tracking_error: float = Field(0.8, gt=0.0)
    """A mission succeeds if nothing collides and the tracking error stays under this (m)."""
    goal_radius: float = Field(0.25, gt=0.0, le=100.0)
    """To navigate, it succeeds if nothing collides and each drone ends this near its goal (m)."""
    max_cycles: int | None = Field(None, ge=1)
    """Step limit. An episode also ends when the target reaches the end of its path."""

    action: Literal["acceleration", "velocity", "rates", "motors"] = "acceleration"
    """acceleration; velocity; rates, a thrust and three body rates; or motors, four thrusts."""
    lidar_rays: int = Field(0, ge=0, le=1024)
    """Rays of a lidar, whose distances are added to the observation."""
    lidar_range: float = Field(3.0, gt=0.0, le=10.0)
    """How far they reach (m)."""
    lidar_elevations: tuple[Elevation, ...] = Field((0.0,), min_length=1, max_length=64)
    """In 3D, there is a ring of that many rays at each of these angles over level (degrees)."""
    proximity_graph: bool = False
    """Tell in the infos which drones are within sensing range of each other."""
    global_state: bool = False
    """Have state() return the true state of the world, and not the observations."""
    infos: Literal["default", "numeric"] = "default"
    """numeric: only numbers, under the same keys at every step."""
    reward_fn: Function = None
    """Your own reward: a function from a WorldState to (worlds, drones), or module:function."""
    observation_fn: Function = None
    """Your own observation: a function from a WorldState to (worlds, drones, size)."""
    scenario_fn: Function = None
    """Your own layout: a function from a random generator to the settings of one episode."""
    render_mode: Literal["human", "rgb_array"] | None = None
    """What render() does: human, or rgb_array."""
    render_view: Literal["auto", "top", "camera", "both"] = "auto"
    """top, camera (in PyBullet or in 3D) or both; auto shows all that there is."""

    reward: RewardWeights = RewardWeights()
    """Weights of the reward."""
    tracker: TrackerSettings = TrackerSettings()
    """Gains of the aggregative tracker."""

    @field_validator(*FUNCTIONS[1:], mode="before")
    @classmethod
    def _check_function(cls, value: Any) -> Any:
        if not (value is None or callable(value) or (isinstance(value, str) and ":" in value)):
            raise InputError(f"Give a function, or its name as module:function; got {value!r}.")
        return value

    @field_serializer(*FUNCTIONS)
    def _name_function(self, function: Function) -> str | None:
        if function is None or isinstance(function, str):
            return function
        named = function if hasattr(function, "__qualname__") else type(function)
        return f"{named.__module__}:{named.__qualname__}"

    @property
    def lidar_size(self) -> int:
        """How many distances the lidar measures."""
        return self.lidar_rays * len(self.lidar_elevations)

    @model_validator(mode="after")
    def _check_lidar(self) -> Self:
        self.needs(self.lidar_rays > 0, "lidar_rays above 0", "lidar_range", "lidar_elevations")
        return self
