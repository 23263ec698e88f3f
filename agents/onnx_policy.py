"""Flying an ONNX file from ``mrope export``. It holds no pickle, and needs no torch."""

import json
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrope_env.agents.meaning import observation_size
from mrope_env.agents.policy import Actions
from mrope_env.files.text import PathLike, check_version, read_bytes
from mrope_env.filters.core.errors import InputError, MissingExtraError

VERSION = 1
NOTES = "mrope"  # the key of our JSON among the file's metadata
_MOST_MEGABYTES = 2000


def forbid_telemetry() -> None:
    """Keep onnxruntime from sending usage statistics. This must come before it is imported."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def _open(path: PathLike) -> Any:
    forbid_telemetry()
    try:
        import onnxruntime
    except ImportError as error:
        raise MissingExtraError("An ONNX policy", "onnx") from error
    onnxruntime.disable_telemetry_events()
    options, data = onnxruntime.SessionOptions(), read_bytes(path, "policy", _MOST_MEGABYTES)
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # idle threads would spin
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(data, options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors share no other base class
        raise InputError(f"'{path}' is not a whole ONNX model ({error}). Export it anew.") from None


class OnnxPolicy:
    """A policy that flies every drone with one exported network, through onnxruntime.

    It needs the ``onnx`` extra, but not torch. It does not know your scenario, so it checks only
    the shape of the observations. The commands' ``--policy`` option also checks the settings.

    Args:
        path: A file from ``mrope export`` or ``export_policy``.

    Attributes:
        meaning: The settings that the network was trained with, such as ``action`` and ``dt``. Its
            entry ``observation`` lists the name and the length of each term of the observation.

    Raises:
        InputError: If the file is damaged, or was not written by this package.
    """

    def __init__(self, path: PathLike) -> None:
        self._path, self._session = path, _open(path)
        self._memory: NDArray[np.float32] | None = None
        try:
            notes = dict(json.loads(self._session.get_modelmeta().custom_metadata_map[NOTES]))
            check_version(notes, VERSION, path)
            self.meaning = dict(notes["meaning"])
            self._size = observation_size(self.meaning)
            self._team = self.meaning.get("n_drones")
            self._memory_size = int(notes["memory_size"])
            self._row_by_row = self._session.get_inputs()[0].shape[0] == 1
            self.act(np.zeros((self._team or 1, self._size)))  # the first run is slow
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"'{path}' does not say what its observations and actions mean, or does not keep "
                f"to it ({error!r}). Write it with mrope export, or with export_policy."
            ) from None
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        return OnnxPolicy, (self._path,), {"_memory": self._memory}

    def reset(self) -> None:
        """Clear a recurrent network's memory. Call this after each ``env.reset``."""
        self._memory = None

    def act(self, rows: NDArray) -> NDArray[np.float32]:
        """Run the network on an array, for callers that have no dictionary of observations.

        Args:
            rows: (N, size) one observation for each drone, in the same order at every step.

        Returns:
            The actions (N, A).
        """
        if rows.shape != (self._team or len(rows), self._size):
            raise InputError(
                f"'{self._path}' takes observations of shape [{self._team or 'N'}, {self._size}], "
                f"and got {list(rows.shape)}. Fly it in the task that it was trained on."
            )
        inputs = {"observations": rows.astype(np.float32)}
        if not self._memory_size:
            parts = np.split(inputs["observations"], len(rows) if self._row_by_row else 1)
            return np.vstack([self._session.run(None, {"observations": p})[0] for p in parts])
        if self._memory is None:
            self._memory = np.zeros((len(rows), self._memory_size), np.float32)
        actions, self._memory = self._session.run(None, inputs | {"memory": self._memory})
        return actions

    def __call__(self, observations: dict[str, Any], infos: Any = None) -> Actions:
        """Return a dictionary with an action for each agent.

        Args:
            observations: Each agent's observation, as ``env.reset`` and ``env.step`` return them.
            infos: Not used.
        """
        return dict(zip(observations, self.act(np.stack(list(observations.values()))), strict=True))
