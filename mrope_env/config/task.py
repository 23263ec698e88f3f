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
    """Return a task object, given the object, its class, or the class's ``module:Class`` name."""
    found = import_callable("task", given) if isinstance(given, str) else given
    found = found() if callable(found) else found
    if not isinstance(getattr(found, "settings", None), Mapping):
        raise InputError(
            f"task must be a mrope_env.tasks.Task, got {given!r}. For a built-in one, use preset."
        )
    return found


class TaskSettings(Settings):
    """The task, its observations, actions and reward, and the gains of the built-in tracker."""

    preset: str = "default"
    """A named set of values to start from. Any setting that you give overrides the preset.

    - ``default``: changes nothing.
    - ``winding``, ``evasive``, ``crowd``, ``navigate`` and ``room``: the five tasks.
    - ``lab``: four Crazyflies in a 9 x 4 m arena, with the period and limits of the paper's lab.
    - ``paper_sim``, ``paper_monte_carlo`` and ``paper_hardware``: the paper's experiments.
    """
    task: Any = None
    """Your own task: a subclass of ``mrope_env.tasks.Task``, an instance of one, or the name of one
    as ``module:Class``. A scenario file cannot set it, because a file runs no code.
    """

    target_knowledge: Literal["shared", "estimated"] = "shared"
    """What the drones know about the target. With ``shared``, the target tells them its position
    and its path ahead. With ``estimated``, a drone measures the target only while it can see it,
    and the team estimates and forecasts the target's motion from those measurements.
    """
    target_noise: float = Field(0.05, ge=0.001, le=10.0)
    """The standard deviation of the noise on each axis of a drone's measurement of the target (m).
    It applies when ``target_knowledge`` is ``estimated``.
    """

    standoff: float = Field(0.5, ge=0.0, le=100.0)
    """The horizontal distance from which each drone should watch the target (m)."""
    view_range: float = Field(1.5, gt=0.0, le=100.0)
    """The greatest horizontal distance at which a drone can see the target (m)."""
    max_tracking_error: float = Field(0.8, gt=0.0)
    """The limit of success when ``objective`` is ``track`` (m). An episode succeeds if nothing
    collides and the team's centroid always stays within this distance of the target.
    """
    goal_radius: float = Field(0.25, gt=0.0, le=100.0)
    """The limit of success when ``objective`` is ``navigate`` (m). An episode succeeds if nothing
    collides and every drone ends within this distance of its goal.
    """
    max_cycles: int | None = Field(None, ge=1)
    """The largest number of steps in an episode. An episode also ends when the target reaches the
    end of its path. If no target moves along a path, this limit is required, except that
    ``navigate`` on a map derives one from the longest route.
    """

    action: Literal["acceleration", "velocity", "rates", "motors"] = "acceleration"
    """What the policy's action means. Every entry of an action is between -1 and 1.

    - ``acceleration``: the acceleration along each of the world's axes, divided by
      ``max_acceleration``. Zero keeps the present velocity.
    - ``velocity``: the desired velocity, divided by ``max_speed``. The drone reaches it as fast as
      ``max_acceleration`` allows, so zero hovers.
    - ``rates``: the total thrust and three body rates.
    - ``motors``: the thrust of each of the four rotors.

    With ``rates`` or ``motors``, the defaults change to the ``crazyflie`` physics, three dimensions
    and a ``dt`` of 0.02 s, and the observation gains the drone's attitude.
    """
    lidar_rays: int = Field(0, ge=0, le=1024)
    """The number of rays in each ring of a drone's lidar. The distance along each ray is added to
    the observation. With 0 there is no lidar.
    """
    lidar_range: float = Field(3.0, gt=0.0, le=10.0)
    """The range of the lidar (m). A ray that meets nothing reports this distance."""
    lidar_elevations: tuple[Elevation, ...] = Field((0.0,), min_length=1, max_length=64)
    """In 3D, the angles above the horizontal of the lidar's rings (degrees). Each ring has
    ``lidar_rays`` rays.
    """
    proximity_graph: bool = False
    """Whether each drone's info includes ``neighbours``: a row with an entry for each drone, which
    is 1 for every other drone within ``sensing_range`` and otherwise 0.
    """
    global_state: bool = False
    """Whether ``env.state()`` returns the true state of the target, the drones, the walkers and the
    trees, as a centralized critic may want. Otherwise it returns all the drones' observations,
    joined in one row.
    """
    infos: Literal["default", "numeric"] = "default"
    """The format of the infos. With ``default``, ``filter_status`` is text, and ``is_success`` and
    ``episode_cost`` appear only on an episode's last step. With ``numeric``, every step has the
    same keys and every value is a number, which some learning libraries need.
    """
    reward_fn: Function = None
    """A function that replaces the task's reward, or its name as ``module:function``. After each
    step it is given a ``WorldState``. It returns an array (worlds, drones), or (worlds,) for a
    reward that the team shares. A scenario file cannot set it.
    """
    observation_fn: Function = None
    """A function that replaces the task's observation, or its name as ``module:function``. After
    each step and reset it is given a ``WorldState``, and returns an array (worlds, drones, size).
    It is also called once when the environment is built, to find the size. The observation space is
    then unbounded. A scenario file cannot set it.
    """
    scenario_fn: Function = None
    """A function that chooses each episode's layout, or its name as ``module:function``. At each
    reset it is given the world's NumPy random generator. It returns a dict of settings for that
    episode, such as ``forest``, ``polygons``, ``target_path``, ``start_positions``, ``goals`` or
    ``target_speed``. A scenario file cannot set it.
    """
    render_mode: Literal["human", "rgb_array"] | None = None
    """How the environment is rendered. With ``rgb_array``, ``render()`` returns a picture as an
    array. With ``human``, each step is shown in a window in real time, which a batch cannot do. By
    default nothing is rendered.
    """
    render_view: Literal["auto", "top", "camera", "both"] = "auto"
    """What a rendered picture shows. ``top`` is a drawing from above. ``camera`` is a view in
    perspective, which needs the ``pybullet`` physics or three dimensions. ``both`` puts the two
    side by side, and ``auto`` shows every view that is available.
    """

    reward: RewardWeights = RewardWeights()
    """The weights and scales of the built-in reward, which is a weighted sum of terms."""
    tracker: TrackerSettings = TrackerSettings()
    """The gains of ``AggregativeTracker``, the built-in policy. Its distributed optimiser plans a
    position for each drone, and a PID controller flies the drone there.
    """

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
        """The number of distances that the lidar measures, in all its rings."""
        return self.lidar_rays * len(self.lidar_elevations)

    @model_validator(mode="after")
    def _check_lidar(self) -> Self:
        self.needs(self.lidar_rays > 0, "lidar_rays above 0", "lidar_range", "lidar_elevations")
        return self
