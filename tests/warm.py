"""A process that has loaded the libraries and the usual kernels, and is forked for each command.

A new interpreter would take several seconds for that. Tests of how a process starts use one still.
"""

import gc
import importlib
import os
import runpy
import sys

import mrope_env
from mrope_env.agents import AggregativeTracker
from tests.helpers import episode, make

gc.disable()
for module in (
    "mrope_env.cli",
    "mrope_env.rendering.replay",
    "mrope_env.agents.training",
    "mrope_env.agents.benchmarl",
    "scipy.spatial",
    "scipy.stats",
    "torch._dynamo",  # an optimiser imports it
):
    importlib.import_module(module)
for mode in ("certified", "avoid"):
    env = make(mode, max_cycles=1)
    list(episode(env, AggregativeTracker(env), seed=0))
del env, mrope_env
gc.freeze()  # a collection in a fork would copy every page
gc.enable()


def run(arguments, cwd, variables, outputs):
    """Do what ``python *arguments`` would, with the standard streams going to two files."""
    os.chdir(cwd)
    os.environ.update(variables)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    sys.path.insert(0, str(cwd))
    first, *rest = arguments
    sys.argv = rest if first in ("-m", "-c") else arguments
    if first == "-m":
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    elif first == "-c":
        exec(rest[0], vars(sys.modules["__main__"]))
    else:
        runpy.run_path(first, run_name="__main__")
