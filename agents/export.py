"""Writing a torch policy as an ONNX file, with its normalization and its scenario's meaning."""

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

_TOLERANCE = 1e-3  # the most by which torch's and onnxruntime's actions may differ


class _Normalized(torch.nn.Module):
    """Passes clip((observations - mean) / scale) to a module, if statistics are given."""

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
    """Silence torch's exporter, and turn off argument checks, which it cannot trace."""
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


def _first_actions(network: _Normalized, sample: tuple[Any, ...], action_size: int) -> Any:
    """Run the network on a sample, and refuse it if its shapes do not fit the scenario."""
    wanted = [(len(sample[0]), action_size), *(tuple(memory.shape) for memory in sample[1:])]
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
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # it holds paths of this machine's source files
    return program


def write_onnx(
    module: torch.nn.Module,
    path: PathLike,
    meaning: Meaning,
    normalization: Mapping[str, Any] | None,
    memory_size: int,
    n_rows: int | None,
) -> None:
    """Write a module as ONNX, and keep the file only if it gives the module's actions.

    The module is moved to the CPU and frozen. ``n_rows`` is the number of observations that it
    takes at a time, or None if it takes any number.
    """
    if Path(path).suffix != ".onnx":
        raise InputError(f"'{path}' must end in .onnx, by which --policy knows it. Rename it.")
    size = observation_size(meaning)
    action_size = 4 if meaning["action"] in ROTOR_ACTIONS else meaning["dimensions"]
    network = _Normalized(module, normalization, size).cpu().float().eval().requires_grad_(False)
    with _exporting(), replacing(path) as draft:
        rows, *memory = _sample(n_rows or 7, size, memory_size)
        answers = [_first_actions(network, (rows, *memory), action_size)]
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
    """Write a torch module as an ONNX file, which ``--policy`` and ``OnnxPolicy`` can fly.

    This needs the ``export`` extra. The file is tried on sample observations, and is kept only if
    its actions are within 0.001 of the module's.

    Args:
        module: Maps observations (N, size) to actions (N, A) in ``[-1, 1]``, with a row for each
            drone. It must be deterministic, and must not branch on its input. It is not changed.
        path: The file to write. Its name must end in ``.onnx``.
        config: The scenario that the module was trained on, as a ``Config`` or a scenario file. The
            file records it, so that ``--policy`` can refuse a scenario that does not match.
        normalization: A mapping with the keys ``mean``, ``scale`` and ``clip``, each one number or
            an array (size,). The module then gets (observations - mean) / scale, clipped to plus or
            minus ``clip``. This step becomes part of the file.
        memory_size: The length of a recurrent module's memory, or 0 if it has none. A recurrent
            module takes the observations and a memory (N, memory_size), and returns the actions and
            the next memory. The memory is zero at the start of an episode.
        whole_team: Whether the module needs the rows of exactly ``n_drones`` drones, in order. The
            file then flies only a team of that size.
        **overrides: Settings that replace those of ``config``, such as ``preset="navigate"``.

    Raises:
        InputError: If the module does not fit the scenario, torch cannot convert it, or the file
            does not give the module's actions.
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
