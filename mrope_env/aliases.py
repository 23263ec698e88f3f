"""Keeps the module paths and names of releases 0.1 and 0.2 working, for old code and pickles."""

import sys
from types import ModuleType
from typing import Any

from mrope_env.config import tables
from mrope_env.envs import aec, factories, parallel, team, vector
from mrope_env.filters.batch import Readings
from mrope_env.filters.core import errors, jit, lanes, vectors
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.polygons import Polygons
from mrope_env.filters.guard import projection
from mrope_env.simulation import batch, simulation
from mrope_env.tasks import views

_MOVED: dict[str, Any] = {  # a package must come before its modules
    "aec": aec,
    "config_tables": tables,
    "factories": factories,
    "parallel": parallel,
    "filters.errors": errors,
    "filters.jit": jit,
    "filters.lanes": lanes,
    "filters.plane": vectors,
    "filters.projection": projection,
    "filters.batch": {"Scene": Readings},
    "task": {},
    "task.task": {"Task": simulation.Simulation, "Snapshot": views.Snapshot},
    "task.views": views,
    "vector": {},
    "vector.batch": {"Batch": batch.make_batch},
    "vector.team_env": team,
    "vector.vector_env": vector,
    "vector.worlds": simulation,
}


def install() -> None:
    """Make the old paths importable."""
    for old, new in _MOVED.items():
        path = f"mrope_env.{old}"
        module = sys.modules.setdefault(path, ModuleType(path) if isinstance(new, dict) else new)
        vars(module).update(new if isinstance(new, dict) else {})
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)
    # An old pickle of a tracker holds these tuples with fewer fields. They only have to load,
    # because the tracker discards them.
    for kind in (ObstacleGrid, Polygons):
        kind.__new__.__defaults__ = (None,) * len(kind._fields)
