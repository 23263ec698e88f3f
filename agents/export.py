"""Writing a torch policy as ONNX, with its normalization and what its numbers mean."""

import copy
import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.agents.meaning import Meaning, meaning_of, observation_size
from mrope_env.agents.onnx_policy import NOTES, VERSION, OnnxPolicy, forbid_telemetry
from mrope_env.config import Config, config_from_keywords
from mrope_env.config.rotors import ROTOR_ACTIONS
from mrope_env.files.text import PathLike, replacing
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.core.validation import as_floats
from mrope_env.tasks.spaces import Spaces

forbid_telemetry()  # the exporter may import onnxruntime
try:
    import onnxscript  # noqa: F401 (torch's exporter needs it)
    import torch
except ImportError as error:
    raise MissingExtraError("Exporting a policy", "export") from error

__all__ = ["export_policy"]

_TOLERANCE = 1e-3  # of an action's half range, between torch and onnxruntime


class _Normalized(torch.nn.Module):
    """Gives a module clip((observations - mean) / scale), if there are such statistics."""

    def __init__(self, module: torch.nn.Module, stats: Mapping[str, Any] | None, size: int) -> None:
        super().__init__()
        self.module, self.scaled = module, stats is not None
        stats = {"mean": 0.0, "scale": 1.0, "clip": np.inf} | dict(stats or {})
        for name, value in stats.items():
            values = as_floats(f"The normalization's {name}", value)
            usable = np.isfinite(values) if name == "mean" else values > 0.0
            if len(stats) > 3 or values.shape not in ((), (size,)) or not usable.all():
                raise InputError(
                    "normalization takes a finite mean, and a positive scale and clip. Each is one "
                    f"number, or {size}. Check '{name}', and the names."
                )
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def forward(self, observations: Any, memory: Any = None) -> Any:
        if self.scaled:
            observations = ((observations - self.mean) / self.scale).clamp(-self.clip, self.clip)
        return self.module(observations) if memory is None else self.module(observations, memory)


@contextmanager
def _exporting() -> Iterator[None]:
    """Silence torch's notes to its own developers, and its checks that depend on the data."""
    kind, log = torch.distributions.Distribution, logging.getLogger("torch.onnx")
    validated, level = kind._validate_args, log.level
    kind.set_default_validate_args(False)
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            yield
    finally:
        kind.set_default_validate_args(validated)
        log.setLevel(level)


def _sample(count: int, size: int, memory_size: int) -> tuple[Any, ...]:
    rows = torch.from_numpy(np.random.default_rng(0).standard_normal((count, size), np.float32))
    return (rows, torch.zeros(count, memory_size)) if memory_size else (rows,)


def _first_actions(network: _Normalized, sample: tuple[Any, ...], entries: int) -> Any:
    """Return a network's answer, and refuse one that does not fit the scenario."""
    wanted = [(len(sample[0]), entries), *(tuple(memory.shape) for memory in sample[1:])]
    try:
        answer = network(*sample)
        found = [tuple(part.shape) for part in (answer if len(sample) > 1 else [answer])]
    except (RuntimeError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"The module must take observations of shape {tuple(sample[0].shape)} and return one "
            f"tensor ({error}). Give the settings of the scenario that it was trained on."
        ) from None
    if found != wanted:
        raise InputError(
            f"The module returns shapes {found}, and this scenario needs {wanted}. Give the "
            "settings that it was trained on, and have it return the mean action."
        )
    return answer


def _convert(network: _Normalized, sample: tuple[Any, ...], any_team: bool) -> Any:
    rows = {0: torch.export.Dim.DYNAMIC} if any_team else {}
    try:
        program = torch.onnx.export(
            network,
            sample,
            input_names=["observations", "memory"][: len(sample)],
            output_names=["actions", "next_memory"][: len(sample)],
            dynamic_shapes=(rows,) * len(sample),
            dynamo=True,
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(
            f"torch cannot write this module as ONNX: {reason} Its forward must not branch on the "
            "data. If it needs a fixed number of drones, pass whole_team=True."
        ) from error
    for node in program.model.graph.all_nodes():  # they name the files of this machine
        node.metadata_props.clear()
    return program


def write_onnx(
    module: torch.nn.Module,
    path: PathLike,
    meaning: Meaning,
    normalization: Mapping[str, Any] | None,
    memory_size: int,
    n_rows: int | None,
) -> None:
    """Write a module, which this may change. The file is kept only if it acts the same.

    ``n_rows`` is how many observations the module takes at a time, if it is not any number.
    """
    if Path(path).suffix != ".onnx":
        raise InputError(f"'{path}' must end in .onnx, by which --policy knows it. Rename it.")
    size = observation_size(meaning)
    entries = 4 if meaning["action"] in ROTOR_ACTIONS else meaning["dimensions"]
    network = _Normalized(module, normalization, size).cpu().float().eval().requires_grad_(False)
    with _exporting(), replacing(path) as draft:
        rows, *memory = _sample(n_rows or 7, size, memory_size)
        answers = [_first_actions(network, (rows, *memory), entries)]
        answers.append(network(rows, *answers[0][1:] if memory else ()))
        program = _convert(network, _sample(n_rows or 3, size, memory_size), n_rows is None)
        notes = {"version": VERSION, "meaning": meaning, "memory_size": memory_size}
        program.model.metadata_props[NOTES] = json.dumps(notes)
        program.save(draft, external_data=False)
        written = OnnxPolicy(draft)
        for answer in answers:
            actions = (answer[0] if memory else answer).numpy()
            if not np.abs(written.act(rows.numpy()) - actions).max() <= _TOLERANCE:
                raise InputError(
                    "The ONNX model does not act as the module does, so it was not kept. The "
                    "module must return finite actions, and must not draw them at random."
                )


def export_policy(
    module: torch.nn.Module,
    path: PathLike,
    config: Config | PathLike | None = None,
    *,
    normalization: Mapping[str, Any] | None = None,
    memory_size: int = 0,
    whole_team: bool = False,
    **overrides: Any,
) -> None:
    """Write any torch module as an ONNX file, which ``--policy`` and ``OnnxPolicy`` then fly.

    Args:
        module: From observations (N, size) to actions (N, A) in [-1, 1], with no randomness. It is
            copied, and left as it is.
        path: The file to write, such as ``policy.onnx``.
        config: The scenario that it was trained on: a ``Config``, or a scenario file.
        normalization: The ``mean``, ``scale`` and ``clip`` of its observations, if it expects
            clip((observations - mean) / scale). They become part of the model.
        memory_size: For a recurrent module, which takes the observations and a memory
            (N, memory_size) and returns the actions and the next memory. That starts at zero.
        whole_team: Whether it needs the rows of exactly ``n_drones`` drones, in their order.
        **overrides: Fields of ``Config`` to change.
    """
    if not isinstance(module, torch.nn.Module):
        raise InputError(
            f"export_policy takes a torch.nn.Module, got {type(module).__name__}. Save a "
            "stable-baselines3 model with save_policy, and give that file to mrope export."
        )
    config = config_from_keywords(config, overrides)
    meaning = meaning_of(config, Spaces(config).sizes)
    n_rows = config.n_drones if whole_team else None
    meaning |= {"n_drones": n_rows} if whole_team else {}
    write_onnx(copy.deepcopy(module), path, meaning, normalization, memory_size, n_rows)
