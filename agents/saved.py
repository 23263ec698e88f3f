"""Saved policies: a stable-baselines3 archive, with a versioned ``mrope.json`` inside.

The archive holds pickles. Loading one runs code, so load only what you trust.
"""

import json
import zipfile
from typing import Any

import numpy as np

from mrope_env.agents.policy import Actions
from mrope_env.files.flight_log import plain
from mrope_env.files.text import PathLike, check_version, replacing
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.task import observation

VERSION = 1
_NOTES = "mrope.json"
_ALGORITHM_OF_MODULE = {"common": "PPO", "sac": "SAC", "td3": "TD3"}


def save_policy(model: Any, path: PathLike, training: dict[str, Any] | None = None) -> None:
    """Save a stable-baselines3 model atomically, with the statistics of any ``VecNormalize``.

    Args:
        model: A model that was trained on ``SharedPolicyVecEnv``.
        path: The file to write, such as ``policy.zip``.
        training: Plain data to keep with it.
    """
    notes: dict[str, Any] = {"version": VERSION, "algorithm": type(model).__name__}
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


def read_notes(path: PathLike) -> dict[str, Any]:
    """Return a saved model's notes, without unpickling anything. ``model.save`` files open too."""
    try:
        with zipfile.ZipFile(path) as archive:
            notes = dict(json.loads(archive.read(_NOTES))) if _NOTES in archive.namelist() else {}
            check_version(notes, VERSION, path)
            data = json.loads(archive.read("data"))
            size = data["observation_space"].get("_shape")
            if not notes:
                module = data["policy_class"]["__module__"].split(".")[1]
                notes = {"algorithm": _ALGORITHM_OF_MODULE[module]}
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"'{path}' is not a whole saved model ({error}). Give a policy.zip from mrope train."
        ) from None
    if size != [observation.SIZE]:
        raise InputError(
            f"'{path}' takes observations of shape {size}, and one drone's is "
            f"[{observation.SIZE}]. Train it on SharedPolicyVecEnv."
        )
    return notes


def load_model(path: PathLike, env: Any = None) -> Any:
    """Load the stable-baselines3 model, to act or, given its env, to go on training."""
    algorithm = read_notes(path)["algorithm"]
    try:
        import stable_baselines3
    except ImportError as error:
        raise MissingExtraError("A saved model", "rl") from error
    # What is given here is not unpickled, so it cannot break when a library changes.
    fresh: dict[str, Any] = {
        "observation_space": observation.observation_space(),
        "action_space": observation.action_space(),
        "_last_obs": None,
    }
    if env is None:
        fresh |= {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.2, "buffer_size": 1}
        fresh |= {"seed": None}
    kind = getattr(stable_baselines3, algorithm)
    with open(path, "rb") as file:  # noqa: PTH123 (given a name, the library may add a suffix)
        return kind.load(file, env=env, device="cpu", custom_objects=fresh)


class SavedPolicy:
    """Flies every drone with one saved model, for any number of drones, taking its mean action.

    Args:
        path: A file from ``mrope train``, ``save_policy`` or ``model.save``. It must be trusted.
    """

    def __init__(self, path: PathLike) -> None:
        self._normalization = read_notes(path).get("normalization")
        self._model = load_model(path)

    def reset(self) -> None:
        """Do nothing: this policy has no memory."""

    def __call__(self, observations: dict[str, Any], infos: Any = None) -> Actions:
        """Return an action for each agent."""
        rows = np.stack(list(observations.values()))
        if (stats := self._normalization) is not None:
            rows = np.clip((rows - stats["mean"]) / stats["scale"], -stats["clip"], stats["clip"])
        actions, _ = self._model.predict(rows.astype(np.float32), deterministic=True)
        return dict(zip(observations, actions, strict=True))
