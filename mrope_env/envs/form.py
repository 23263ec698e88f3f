"""The base classes that all the environments share."""

from typing import Any

import numpy as np
from gymnasium.error import ClosedEnvironmentError
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.config.tuning import SETTINGS, TUNABLE, retuned
from mrope_env.simulation.simulation import Simulation
from mrope_env.tasks.views import Snapshot


class Form:
    """Holds a simulation, and shows its settings as attributes. Setting one calls ``configure``."""

    simulation: Simulation

    @property
    def config(self) -> Config:
        """The ``Config`` in force, with any changes that ``configure`` has made."""
        return self.simulation.config

    def configure(self, **changes: Any) -> None:
        """Change settings of an environment that is already built, as a curriculum does.

        A change to the layout, such as the forest, the route, the starts, ``randomize`` or
        ``scenario_fn``, takes effect at the next reset. If the setting was randomized, it then has
        this fixed value. A change to ``max_cycles``, ``reward``, ``max_tracking_error`` or
        ``goal_radius`` takes effect at once.

        Args:
            **changes: The settings and their new values, such as ``target_speed=0.6``.

        Raises:
            InputError: The value is invalid, or the setting is fixed when the environment is built.
                The team's size and everything that the margin depends on are fixed.
        """
        self.simulation.retune(retuned(self.config, changes, TUNABLE))

    def __getattr__(self, name: str) -> Any:
        if name in SETTINGS and "simulation" in vars(self):
            return getattr(self.config, name)
        if inherited := getattr(super(), "__getattr__", None):
            return inherited(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTINGS and name != "render_mode":
            self.configure(**{name: value})
        else:
            super().__setattr__(name, value)


class SingleForm(Form):
    """An environment with one world."""

    render_mode: str | None

    def snapshot(self) -> Snapshot:
        """Return a copy of the world's state: the drones, the target and the obstacles."""
        return self.simulation.snapshot(0)

    def state(self) -> NDArray[np.float32]:
        """Return the state for a centralized critic, as one row in ``state_space``.

        The row holds all the drones' observations, or the true state if ``global_state`` is set.
        """
        return self.simulation.states()[0]

    def get_state(self) -> dict[str, Any]:
        """Save everything that this episode and the later ones depend on.

        That includes the filter's memory and the random generators.

        Returns:
            A versioned dict of settings, numbers and arrays, for ``set_state``.

        Raises:
            InputError: The physics is PyBullet, whose state cannot be saved.
        """
        return self.simulation.get_state()[0]

    def render(self) -> Any:
        """Draw the world as the setting ``render_mode`` says.

        Returns:
            For ``rgb_array``, a picture (height, width, 3). For ``human``, the picture is shown in
            a window and the result is None.
        """
        return self.simulation.render(self.render_mode, [0])[0]


class BatchForm(Form):
    """An environment with many worlds."""

    _closed = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"simulation": state.pop("_batch", None)} | state)  # its name in 0.2

    @property
    def _open(self) -> Simulation:
        if self._closed:
            raise ClosedEnvironmentError("This environment is closed. Build a new one.")
        return self.simulation

    def get_state(self) -> list[dict[str, Any]]:
        """Save everything that each world's present and later episodes depend on.

        Returns:
            A list with one state for each world, for ``set_state``.

        Raises:
            InputError: The physics is PyBullet, whose state cannot be saved.
        """
        return self._open.get_state()

    def _close(self) -> None:
        self._closed = True
        self.simulation.close()
