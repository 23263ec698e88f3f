"""What every form of the environment shares."""

from typing import Any

import numpy as np
from gymnasium.error import ClosedEnvironmentError
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.config.tuning import SETTINGS, TUNABLE, retuned
from mrope_env.simulation.simulation import Simulation
from mrope_env.tasks.views import Snapshot


class Form:
    """Holds a simulation, and shows its settings as attributes, of which some may be set."""

    simulation: Simulation

    @property
    def config(self) -> Config:
        """The settings in force."""
        return self.simulation.config

    def configure(self, **changes: Any) -> None:
        """Change settings: those of the layout from the next episode on, and the rules at once."""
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
    """A form with one world."""

    render_mode: str | None

    def snapshot(self) -> Snapshot:
        """Return a copy of the world's state, in SI units."""
        return self.simulation.snapshot(0)

    def state(self) -> NDArray[np.float32]:
        """Return all observations in a row, or with ``global_state`` the truth, for a critic."""
        return self.simulation.states()[0]

    def get_state(self) -> dict[str, Any]:
        """Return all that the episode's future depends on, with the filter and the generators."""
        return self.simulation.get_state()[0]

    def render(self) -> Any:
        """Return a frame (height, width, 3) in ``rgb_array`` mode, or show it in ``human`` mode."""
        return self.simulation.render(self.render_mode, [0])[0]


class BatchForm(Form):
    """A form with many worlds."""

    _closed = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"simulation": state.pop("_batch", None)} | state)  # its name in 0.2

    @property
    def _open(self) -> Simulation:
        if self._closed:
            raise ClosedEnvironmentError("This environment is closed. Build a new one.")
        return self.simulation

    def get_state(self) -> list[dict[str, Any]]:
        """Return, for each world, all that its future depends on."""
        return self._open.get_state()

    def _close(self) -> None:
        self._closed = True
        self.simulation.close()
