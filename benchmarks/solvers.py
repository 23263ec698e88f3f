"""One predictive problem on one thread: the fast solver, Clarabel and QOCO."""

import os
import re
import subprocess
import sys

import clarabel
import cvxpy as cp
import numpy as np
import qoco
from llvmlite import binding
from scipy import sparse

from benchmarks.common import micro, print_table, spread, timed
from benchmarks.recorded import MISSIONS, Recorded, record, solve_written, write_lanes
from mrope_env.filters.core.lanes import WIDTH
from mrope_env.filters.psf.cvxpy_models import PsfModel
from mrope_env.filters.psf.workspace import Workspace, empty_workspace

COUNT = 1200


def _narrow(matrix: sparse.sparray) -> sparse.csc_matrix:
    """QOCO takes 32-bit indices only."""
    csc = matrix.tocsc()
    indices, starts = csc.indices.astype(np.int32), csc.indptr.astype(np.int32)
    return sparse.csc_matrix((csc.data, indices, starts), shape=csc.shape)


def _general_solvers(recorded: Recorded, model: PsfModel) -> tuple[float, float]:
    """Call Clarabel and QOCO directly, at their default accuracy; return their own solve times."""
    model.load(recorded.problem)
    data = model.model.get_problem_data(cp.CLARABEL)[0]
    quadratic, linear, rows, bounds = (
        sparse.triu(data["P"]).tocsc(),
        data["c"],
        data["A"],
        data["b"],
    )
    zero, positive, cones = data["dims"].zero, data["dims"].nonneg, data["dims"].soc
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    kinds = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(positive)]
    kinds += [clarabel.SecondOrderConeT(size) for size in cones]
    first = clarabel.DefaultSolver(quadratic, linear, rows, bounds, kinds, settings)
    first_time = timed(first.solve)  # leaves out the set-up, which its solve_time would count
    second = qoco.QOCO()
    second.setup(
        *(len(linear), len(bounds) - zero, zero, _narrow(quadratic), linear),
        *(_narrow(rows[:zero]), bounds[:zero], _narrow(rows[zero:]), bounds[zero:]),
        *(positive, len(cones), np.array(cones, dtype=np.int32)),
        verbose=0,
    )
    result = second.solve()
    return first_time, result.solve_time_sec if result.status.startswith("QOCO_SOLVED") else np.nan


def _fast(pack: list[Recorded], work: Workspace) -> float:
    write_lanes(pack, work)
    return timed(solve_written, pack, work)


def _table() -> None:
    """Time the recorded ``certified`` problems: half from tracking, and half hostile."""
    problems = record("certified", COUNT)
    work = empty_workspace(problems[0].weights, np.float32)
    models = {n: PsfModel(n, problems[0].weights, problems[0].limits) for n in range(5)}
    clarabel_times, qoco_times = np.transpose(
        [_general_solvers(r, models[r.n_planes]) for r in problems]
    )
    print(f"QOCO fails on {np.isnan(qoco_times).sum()} of {len(problems):,}, left out below.\n")
    qoco_times = qoco_times[~np.isnan(qoco_times)]
    # A pack holds problems of one mission, as a step's does.
    ordered = [r for first in range(len(MISSIONS)) for r in problems[first :: len(MISSIONS)]]
    _fast(ordered[:1], work)
    rows = [
        (name, *map(micro, spread(t)), "", "")
        for name, t in (("Clarabel", clarabel_times), ("QOCO", qoco_times))
    ]
    for label, size in (("a full pack of 8", WIDTH), ("a team of 5", 5), ("a lone problem", 1)):
        packs = [ordered[first : first + size] for first in range(0, COUNT, size)]
        ours = spread([_fast(pack, work) / size for pack in packs])
        ratios = (np.divide(spread(times), ours) for times in (clarabel_times, qoco_times))
        rows.append(
            (f"fast, {label}", *map(micro, ours), *(f"{a:.0f} / {b:.0f}" for a, b in ratios))
        )
    print_table(("time per problem", "median", "p99", "x Clarabel (median / p99)", "x QOCO"), rows)


def main() -> None:
    """Time with this processor's widest vectors, and again with AVX2 if those are AVX-512."""
    _table()
    features = binding.get_host_cpu_features()
    if features.get("avx512f"):
        print("Compiled for AVX2 alone:\n", flush=True)
        narrower = re.sub(r"\+(avx512|avx10|evex512|amx)", r"-\1", features.flatten())
        command = [sys.executable, "-c", f"import {__name__} as here; here._table()"]
        subprocess.run(command, check=True, env=os.environ | {"NUMBA_CPU_FEATURES": narrower})
