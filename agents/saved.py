"""Saved policies: a stable-baselines3 archive, with a versioned ``mrope.json`` inside.

The archive holds pickles. Loading one runs code, so load only what you trust.
"""

import inspect
import io
import json
import zipfile
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mrope_env.agents.meaning import meaning_of
from mrope_env.agents.policy import Actions
from mrope_env.files.flight_log import plain
from mrope_env.files.text import PathLike, check_version, replacing
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.tasks.observation import BOUND

VERSION = 3
_NOTES = "mrope.json"


def save_policy(model: Any, path: PathLike, training: dict[str, Any] | None = None) -> None:
    """Save a stable-baselines3 model, with what is needed to fly it later.

    Unlike ``model.save``, this also stores the statistics of any ``VecNormalize``, and the settings
    that decide what the observations and actions mean. The file is replaced atomically.

    Args:
        model: A model of any algorithm, trained on ``SharedPolicyVecEnv``.
        path: The file to write, such as ``policy.zip``.
        training: Notes of your own to keep in the file. They are stored as JSON.
    """
    notes: dict[str, Any] = {"version": VERSION, "algorithm": type(model).__name__}
    if simulation := getattr(getattr(model.get_env(), "unwrapped", None), "simulation", None):
        notes["meaning"] = meaning_of(simulation.config, simulation.spaces.sizes)
    normalizer = model.get_vec_normalize_env()
    if normalizer is not None and normalizer.norm_obs:
        notes["normalization"] = {
            "mean": normalizer.obs_rms.mean,
            "scale": np.sqrt(normalizer.obs_rms.var + normalizer.epsilon),
            "clip": normalizer.clip_obs,
        }
    with replacing(path) as draft:
        with draft.open("wb") as file:
            model.save(file, exclude=["_last_obs", "_last_original_obs"])
        with zipfile.ZipFile(draft, "a") as archive:
            archive.writestr(_NOTES, json.dumps(plain(notes | {"training": training})))


def scenario_in(notes: dict[str, Any]) -> dict[str, Any]:
    """Return the scenario that ``mrope train`` kept in a model's notes. Other files have none."""
    training = notes.get("training")
    config = training.get("config") if isinstance(training, dict) else None
    return config if isinstance(config, dict) else {}


def _meaning_in_version_1(notes: dict[str, Any]) -> dict[str, Any]:
    """In version 1 every action is an acceleration, whose limit only ``mrope train`` records."""
    limit = scenario_in(notes).get("max_acceleration")
    return {"action": "acceleration", "max_acceleration": limit}


def read_notes(path: PathLike) -> dict[str, Any]:
    """Return a saved model's notes, without unpickling anything. ``model.save`` files open too."""
    try:
        with zipfile.ZipFile(path) as archive:
            notes = dict(json.loads(archive.read(_NOTES))) if _NOTES in archive.namelist() else {}
            if notes and check_version(notes, VERSION, path) == 1:
                notes["meaning"] = _meaning_in_version_1(notes)
            data = json.loads(archive.read("data"))
            inputs, outputs = data["observation_space"], data["action_space"]
            shape, limits = inputs.get("_shape"), [outputs.get("low"), outputs.get("high")]
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"'{path}' is not a whole saved model ({error}). Give a policy.zip from mrope train."
        ) from None
    if (
        not isinstance(shape, list)
        or len(shape) != 1
        or outputs.get("_shape") not in ([2], [3], [4])
    ):
        raise InputError(
            f"'{path}' takes observations of shape {shape} and gives actions of shape "
            f"{outputs.get('_shape')}. A drone's are a row, and [2], [3] or [4]. Train it on "
            "SharedPolicyVecEnv."
        )
    (axes,) = outputs["_shape"]
    if limits != [f"[{' '.join([end] * axes)}]" for end in ("-1.", "1.")]:
        raise InputError(
            f"'{path}' gives actions from {limits[0]} to {limits[1]}, and a drone's are from -1 to "
            "1. Train it on SharedPolicyVecEnv, with no wrapper that rescales them."
        )
    return notes | {"size": shape[0], "axes": axes}


def check_size(path: PathLike, notes: dict[str, Any], size: int) -> None:
    """Refuse a model that was trained on observations of another length."""
    if notes["size"] != size:
        raise InputError(
            f"'{path}' takes observations of shape [{notes['size']}], and a drone's here is "
            f"[{size}]. Fly it in the task that it was trained on, with the same lidar_rays, and "
            "any wrapper that stacked its frames."
        )


def _library() -> Any:
    try:
        import stable_baselines3
    except ImportError as error:
        raise MissingExtraError("A saved model", "rl") from error
    return stable_baselines3


def load_model(path: PathLike, env: Any) -> Any:
    """Load a checkpoint of ``mrope train``, to go on training."""
    kind = getattr(_library(), read_notes(path)["algorithm"])
    # What is given here is not unpickled, so it cannot break when a library changes.
    fresh = {"observation_space": env.observation_space, "action_space": env.action_space}
    with open(path, "rb") as file:  # noqa: PTH123 (given a name, the library may add a suffix)
        return kind.load(file, env=env, device="cpu", custom_objects=fresh | {"_last_obs": None})


def load_network(path: PathLike, size: int, axes: int) -> Any:
    """Load only a model's network. Acting does not need the algorithm, so any algorithm works."""
    _library()
    import torch
    from stable_baselines3.common.save_util import json_to_data

    with zipfile.ZipFile(path) as archive:
        stored = json.loads(archive.read("data"))
        wanted = {key: stored.get(key) for key in ("policy_class", "policy_kwargs", "use_sde")}
        try:
            data = json_to_data(json.dumps(wanted))
            kind, keywords = data["policy_class"], dict(data["policy_kwargs"] or {})
        except (ImportError, KeyError) as error:
            module = stored["policy_class"].get("__module__")
            raise InputError(
                f"'{path}' is whole, but its network, from {module}, needs code that cannot be "
                f"imported ({error}). Install that, or run from the folder that holds it."
            ) from None
        with archive.open("policy.pth") as file:
            weights = torch.load(io.BytesIO(file.read()), "cpu", weights_only=True)
    spaces = Box(-BOUND, BOUND, (size,), np.float32), Box(-1.0, 1.0, (axes,), np.float32)
    keywords |= {"use_sde": True} if data["use_sde"] else {}
    learns = any("lr_schedule" in inspect.signature(c.__init__).parameters for c in kind.__mro__)
    schedule = [lambda _: 0.0] if learns else []
    with torch.random.fork_rng(devices=[]):  # the initial weights must not use up the caller's RNG
        network = kind(*spaces, *schedule, **keywords)
    network.load_state_dict(weights)
    return network


class SavedPolicy:
    """A policy that flies every drone with one saved stable-baselines3 model.

    It needs the ``rl`` extra. It takes the model's mean action, and flies any number of drones. A
    recurrent model gets a memory for each drone. If the model has a policy class of your own, that
    class must be importable.

    Args:
        path: A file from ``mrope train``, ``save_policy`` or ``model.save``. The last of these
            holds no ``VecNormalize`` statistics. Loading runs the pickles in the file, so load only
            a file that you trust.

    Raises:
        InputError: If the file is damaged, or its spaces are not those of one drone.
    """

    def __init__(self, path: PathLike) -> None:
        self._path, self._notes = path, read_notes(path)
        self._network = load_network(path, self._notes["size"], self._notes["axes"])
        self._memory: Any = None

    def reset(self) -> None:
        """Clear a recurrent model's memory. Call this after each ``env.reset``."""
        self._memory = None

    def __call__(self, observations: dict[str, Any], infos: Any = None) -> Actions:
        """Return a dictionary with an action for each agent.

        Args:
            observations: Each agent's observation, as ``env.reset`` and ``env.step`` return them.
            infos: Not used.
        """
        rows = np.stack(list(observations.values()))
        check_size(self._path, self._notes, rows.shape[1])
        if (stats := self._notes.get("normalization")) is not None:
            rows = np.clip((rows - stats["mean"]) / stats["scale"], -stats["clip"], stats["clip"])
        actions, self._memory = self._network.predict(
            rows.astype(np.float32), self._memory, deterministic=True
        )
        return dict(zip(observations, actions, strict=True))
