"""The safety filter as a PettingZoo action wrapper."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv
from pettingzoo.utils.wrappers import BaseParallelWrapper

from mrope_env.filters.actions import scale_actions, stack_actions
from mrope_env.filters.batch import BatchFilter, Scene, limits_for
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import describe

Infos = dict[str, dict[str, Any]]


@runtime_checkable
class Filterable(Protocol):
    """What the wrapper needs from the unwrapped environment."""

    config: FilterSettings
    possible_agents: list[str]

    def attach_filter(self, safety: BatchFilter) -> None:
        """Learn which filter is in front, so as to draw its ellipse."""

    def obstacles(self) -> Floats:
        """Return the trees (M, 3): the same array object for as long as they do not change."""

    def graph(self) -> Floats:
        """Return the communication graph's weights (N, N)."""

    def scene(self) -> Scene:
        """Return the present state."""

    def last_command(self) -> tuple[int, Floats]:
        """Return the number of steps taken, and the last accelerations asked for (1, N, 2)."""


class SafetyFilterWrapper(BaseParallelWrapper):
    """Passes every action through the safety filter before the environment sees it.

    Spaces, observations and rewards are unchanged. Each agent's info gains:

    - ``applied_action``: the action that was flown, float32 in [-1, 1]^2.
    - ``intervention``: its distance from the policy's action.
    - ``filter_status``: ``"ok"``, or the names of ``FilterStatus`` flags joined by ``+``.

    Wrappers that change or repeat actions belong outside this one. One found inside is an error.

    Args:
        env: A MRoPE parallel environment. The filter takes its settings from ``env.config``.
        mode: ``"certified"`` and ``"guard"`` guarantee safety; ``"paper"`` is as published,
            and ``"centralized"`` is the paper's baseline, which Clarabel always solves.
        solver: ``"fast"``, or ``"clarabel"`` for the CVXPY models.
        compression: ``"shared"``: one node that knows every tree fits the ellipses.
            ``"consensus"``: each drone does, from the trees that it senses and is sent.
    """

    def __init__(
        self,
        env: ParallelEnv,
        mode: str = "certified",
        solver: str = "fast",
        compression: str = "shared",
    ) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(env, ParallelEnv) or not isinstance(base, Filterable):
            raise InputError(
                f"SafetyFilterWrapper wraps mrope_env.parallel_env(...), got {type(env).__name__}. "
                "The other forms of the environment take mode=...; for your own simulator, use "
                "SafetyFilter."
            )
        super().__init__(env)
        self.mode, self.solver, self.compression = mode, solver, compression
        self._base: Filterable = base
        self._ready = False
        self._trees = np.zeros((0, 3))
        shape, limits = (1, len(base.possible_agents)), limits_for(base.config, mode)
        self._filter = BatchFilter(base.config, limits, shape, mode, solver, compression)
        base.attach_filter(self._filter)

    def __getstate__(self) -> dict[str, Any]:
        return {"env": self.env, "options": (self.mode, self.solver, self.compression)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SafetyFilterWrapper.__init__(self, state["env"], *state["options"])

    @property
    def max_cycles(self) -> int | None:
        """The environment's step limit. The base wrapper would not pass a write on."""
        return self.env.unwrapped.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        self.env.unwrapped.max_cycles = value

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], Infos]:
        """Reset the environment and the filter.

        Raises:
            UnsafeStartError: If the start breaks the guard's invariant.
        """
        self._ready = False
        observations, infos = self.env.reset(seed=seed, options=options)
        self._trees = self._base.obstacles()
        self._filter.reset(0, self._trees, self._base.scene(), self._base.graph())
        self._ready = True
        return observations, self._report(infos)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Filter the actions, then step the environment with the result."""
        if not self._ready:
            raise ResetNeeded("Call reset() on the SafetyFilterWrapper before step().")
        agents, limit = self.env.agents, self._filter.limits.max_acceleration
        wishes = stack_actions(actions, agents)
        scale_actions(wishes, limit)
        if self._base.obstacles() is not self._trees:
            self._trees = self._base.obstacles()
            self._filter.set_trees(0, self._trees)
        self._decide(wishes)
        safe = self._filter.inputs.copy()
        steps, _ = self._base.last_command()
        # The action goes on as float64: rounding it to float32 could cross the gap.
        *outcome, infos = self.env.step(dict(zip(agents, safe[0] / limit, strict=True)))
        steps_after, commanded = self._base.last_command()
        if steps_after != steps + 1 or not np.abs(commanded - safe).max() <= 1e-12 * limit:
            self._ready = False
            raise InputError(
                "A wrapper between SafetyFilterWrapper and the environment changed or repeated "
                "the safe action, which voids the guarantee. Move it outside SafetyFilterWrapper."
            )
        observations, rewards, terminated, truncated = outcome
        return observations, rewards, terminated, truncated, self._report(infos)

    def _decide(self, wishes: Floats) -> None:
        """Leave the safe form of ``wishes`` (1, N, 2) in the filter's results."""
        self._filter.step(self._base.scene(), wishes)

    def _report(self, infos: Infos) -> Infos:
        safety = self._filter
        applied = (safety.inputs[0] / safety.limits.max_acceleration).astype(np.float32)
        changes, flags = safety.intervention[0].tolist(), safety.status[0].tolist()
        for index, agent in enumerate(self._base.possible_agents):
            info = infos[agent]
            info["applied_action"] = applied[index]
            info["intervention"] = changes[index]
            info["filter_status"] = describe(flags[index])
        return infos
