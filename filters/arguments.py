"""Checking the arrays and settings that users hand to the filter."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.core.validation import as_floats, as_list, unrolled
from mrope_env.filters.obstacles import as_movers
from mrope_env.filters.settings import FilterSettings

Checked = TypeVar("Checked")


def rounding_error(value: Any) -> float:
    """Return how far rounding may have moved a value's numbers, if it is coarser than float64."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return max(map(rounding_error, value), default=0.0)
    if not hasattr(value, "dtype") or (array := np.asarray(value)).dtype not in ("f2", "f4"):
        return 0.0
    return 0.5 * float(np.spacing(np.abs(array[np.isfinite(array)]).max(initial=0.0)))


def as_graph(graph: ArrayLike, n_drones: int) -> Floats:
    """Return the links (N, N) of an undirected, connected graph."""
    from scipy.sparse.csgraph import connected_components

    links = as_floats("graph", graph) != 0.0
    undirected = links.shape == (n_drones, n_drones) and (links == links.T).all()
    if not undirected or connected_components(links)[0] != 1:
        raise InputError(
            f"graph must be symmetric and connected, of shape ({n_drones}, {n_drones})."
        )
    return links.astype(np.float64)


def as_worlds(worlds: ArrayLike | None, n_worlds: int) -> list[int]:
    """Return the numbers of some worlds of a batch, from numbers or a mask. None means all."""
    if worlds is None:
        return list(range(n_worlds))
    chosen = np.atleast_1d(np.asarray(unrolled(worlds)))
    if chosen.dtype == bool and chosen.shape == (n_worlds,):
        return np.flatnonzero(chosen).tolist()
    whole = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not chosen.size)
    if not whole or len(set(chosen.tolist()) & set(range(n_worlds))) < len(chosen):
        raise InputError(
            f"worlds must be distinct numbers from 0 to {n_worlds - 1}, or a mask of {n_worlds} "
            f"booleans; got {chosen.tolist()}."
        )
    return chosen.tolist()


def _depth(value: Any) -> int:
    """Return how deeply numbers are nested. An empty list counts as a list of numbers."""
    if isinstance(value, Mapping):  # a polygon with heights
        return 2
    if hasattr(value, "ndim") and getattr(value, "dtype", None) != np.object_:
        return int(value.ndim)
    if isinstance(value, str) or not np.iterable(value):
        return 0
    deepest = 0
    for entry in value:
        deepest = max(deepest, _depth(entry))
        if deepest != 1 or len(entry):  # after an empty entry, the next may be deeper
            break
    return deepest + 1


def for_each_world(
    what: str,
    value: Any,
    depth: int,
    check: Callable[[str, Any], Checked],
    worlds: Sequence[int],
    n_worlds: int,
) -> list[Checked]:
    """Return a checked value for each of some worlds.

    Args:
        what: The argument's name.
        value: One value for all worlds, or a list with a value for each of ``worlds``, or a list
            with a value for each world of the batch.
        depth: How deeply numbers are nested in one world's value.
        check: Checks one world's value.
        worlds: The numbers of the worlds whose values are wanted.
        n_worlds: The size of the batch.
    """
    value = unrolled(value)
    entries = as_list(what, value, "a list or an array")
    if depth > 1 and all(_depth(entry) == 1 and not len(entry) for entry in entries):
        value = []  # every world's list is empty, so their number does not matter
    if _depth(value) <= depth:
        return [check(what, value)] * len(worlds)
    if len(entries) not in (n_worlds, len(worlds)):
        raise InputError(f"{what} has {len(entries)} sets of rows for {len(worlds)} worlds.")
    picks = range(len(worlds)) if len(entries) == len(worlds) else worlds
    return [check(f"{what}[{k}]", entries[k]) for k in picks]


def as_radii(what: str, value: ArrayLike, n_drones: int) -> Floats:
    """Return a positive radius (N,) for each drone."""
    radii = as_floats(what, value)
    if radii.shape != (n_drones,) or not (np.isfinite(radii) & (radii > 0.0)).all():
        raise InputError(
            f"{what} must be {n_drones} positive numbers, one for each drone; got {radii.tolist()}."
        )
    return radii


def as_padded_movers(value: Any, n_worlds: int) -> Floats:
    """Return rows (W, K, 6) of x, y, vx, vy, radius and top. Padding has a radius of -inf."""
    each = for_each_world("movers", value, 2, as_movers, range(n_worlds), n_worlds)
    movers = np.zeros((n_worlds, max(map(len, each)), 6))
    movers[..., 4] = -np.inf
    for padded, rows in zip(movers, each, strict=True):
        padded[: len(rows)] = rows
    return movers


def as_stale(value: Any, shape: tuple[int, ...]) -> Bools:
    """Return a truth value (W, N) for each drone, given the shape of the positions."""
    marks = as_floats("stale", unrolled(value))
    if marks.shape != shape[:-1]:
        raise InputError(f"stale must have shape {shape[:-1]}, one per drone.")
    return marks.reshape(-1, shape[-2]) != 0.0


def as_target_paths(value: ArrayLike | None, mode: str, n_worlds: int, horizon: int) -> Floats:
    """Return the target's paths (W, 1, T + 1, 2), each held at its last point."""
    if value is None:
        raise InputError(
            f"Mode '{mode}' keeps the team around a target: pass target_path, "
            "or use mode='avoid', which needs none."
        )
    path = np.atleast_2d(as_floats("target_path", value))
    fits = path.shape[:-2] in ((), (n_worlds,)) and path.shape[-1] == 2 and path.size > 0
    if not fits or not np.isfinite(path).all():
        raise InputError(
            f"target_path must be finite, of shape (K, 2) or ({n_worlds}, K, 2); "
            f"got shape {path.shape}."
        )
    paths = np.empty((n_worlds, 1, horizon + 1, 2))
    paths[:, 0] = path[..., np.minimum(np.arange(horizon + 1), path.shape[-2] - 1), :]
    return paths


def as_batch(what: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Return an array of the given shape, (N, D) or (W, N, D), as (W, N, D)."""
    array = as_floats(what, value)
    if array.shape != shape:
        raise InputError(f"{what} must have shape {shape}, got {array.shape}.")
    return array if len(shape) == 3 else array[None]


def as_state(what: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Call ``as_batch``, and add to its error how to go on if the team has changed size."""
    try:
        return as_batch(what, value, shape)
    except InputError as error:
        raise InputError(
            f"{error} If drones have joined or left, call reset(positions, velocities, "
            "recover=True), which keeps the obstacles."
        ) from None


def as_start(what: str, value: ArrayLike, shape: tuple[int, ...], worlds: list[int]) -> Floats:
    """Return the start (K, N, D) of some worlds, from a row for each or from the whole batch."""
    array = as_floats(what, value)
    if array.shape != (len(worlds), *shape[-2:]):
        array = as_batch(what, array, shape)[worlds]
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds a NaN or an infinity. Start from a known state.")
    return array


def team_shape(positions: ArrayLike) -> tuple[int, ...]:
    """Return the shape of a team's or a batch's positions."""
    shape = as_floats("positions", positions).shape
    if len(shape) not in (2, 3) or shape[-1] not in (2, 3) or 0 in shape:
        raise InputError(
            f"positions must have shape (N, D) or (W, N, D), with D = 2 or 3; got {shape}."
        )
    return shape


def settings_from(settings: FilterSettings | None, overrides: dict[str, Any]) -> FilterSettings:
    """Return the filter's fields of ``settings``, with overrides. Unset fields stay unset."""
    if settings is not None and not isinstance(settings, FilterSettings):
        raise InputError(
            f"settings must be a FilterSettings or a Config, got {settings!r}. "
            "Pass the mode and single settings by name, as in mode='avoid'."
        )
    names = settings.model_fields_set & FilterSettings.model_fields.keys() if settings else ()
    result = FilterSettings(**({name: getattr(settings, name) for name in names} | overrides))
    return result.with_margin(settings.tracking_margin) if settings else result
