"""The safety filter as a PettingZoo action wrapper."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv
from pettingzoo.utils.wrappers import BaseParallelWrapper

from mrope_env.filters.adapter import AdaptedFilter, Adapter
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stages
from mrope_env.filters.modes import AUTO

Infos = dict[str, dict[str, Any]]


@runtime_checkable
class Filterable(Protocol):
    """What the wrapper needs from the unwrapped environment."""

    def make_filter(self, mode: str, solver: str, compression: str) -> BatchFilter:
        """Return a filter that suits the environment."""

    def attach_filter(self, safety: BatchFilter) -> None:
        """Record which filter is in use, so that the environment can reset, save and draw it."""

    def step_filtered(self, actions: dict[str, Any]) -> tuple[Any, ...] | None:
        """Filter and step in one call, or return None if the two must be called separately."""

    def filter(self, actions: dict[str, Any], stages: Callable[..., Stages]) -> Floats:
        """Run the filter's stages on the actions, and return the safe actions (1, N, D)."""

    def filter_infos(self, safety: BatchFilter) -> list[dict[str, Any]]:
        """Return what a filter adds to each agent's info."""

    def last_command(self) -> tuple[int, Floats]:
        """Return the number of steps taken, and the last actions given (1, N, D)."""


class SafetyFilterWrapper(BaseParallelWrapper):
    """A PettingZoo wrapper that passes every action through the safety filter.

    The spaces, observations and rewards are unchanged. Each agent's info gains these entries:

    - ``applied_action``: the action that was flown.
    - ``intervention``: how much the filter changed the acceleration, as a fraction of
      ``max_acceleration``.
    - ``filter_status``: ``"ok"``, or the names of ``FilterStatus`` flags joined by ``+``. With the
      setting ``infos="numeric"``, it holds the flags as a number.
    - ``filter_cause``, only with an adapter: why the action was changed, such as
      ``"guard: drone 2"``.

    Put wrappers that change or repeat actions outside this one, since they would otherwise undo the
    filter's work. Around a MRoPE environment, ``step`` raises an error if it finds one inside.

    Args:
        env: A MRoPE parallel environment, whose ``config`` supplies the filter's settings. With an
            adapter, it can be any PettingZoo parallel environment with continuous actions.
        mode: The filter's mode. The default is the task's own, which is ``"certified"`` for
            following a target, and ``"avoid"`` for goals, for an evasive target and with an
            adapter. Those two modes and ``"guard"`` have the guarantee. ``"paper"`` is the filter
            as published, and ``"centralized"`` is the paper's baseline, which Clarabel always
            solves.
        solver: ``"fast"`` for the compiled solvers, or ``"clarabel"`` for CVXPY models of the same
            problems. It has no effect in ``avoid`` and ``guard``, which have no planner.
        compression: How the safe ellipses around the target are fitted. With ``"shared"``, one node
            that knows every tree fits them. With ``"consensus"``, each drone fits its own, from the
            trees that it senses and those that its neighbours send it. It has no effect in
            ``avoid`` and ``guard``.
        adapter: An ``Adapter`` that says how to read and drive someone else's environment. With an
            adapter every start is accepted, and agents that begin too close report
            ``invariant_broken`` until they have moved apart.

    Raises:
        InputError: If ``env`` is neither a MRoPE parallel environment nor a parallel environment
            with an adapter, or if an option is unknown.
    """

    def __init__(
        self,
        env: ParallelEnv,
        mode: str | None = None,
        solver: str = "fast",
        compression: str = "shared",
        *,
        adapter: Adapter | None = None,
    ) -> None:
        base: Any = getattr(env, "unwrapped", None)
        if not isinstance(env, ParallelEnv) or not (adapter or isinstance(base, Filterable)):
            raise InputError(
                f"SafetyFilterWrapper wraps mrope_env.parallel_env(...), got {type(env).__name__}. "
                "Any other PettingZoo parallel environment needs adapter=Adapter(...). Our other "
                "forms take mode=...; for a plain simulator, use GuardedReference."
            )
        super().__init__(env)
        mode = AUTO if mode is None else mode
        self._adapter, self._ready = adapter, False
        if adapter is None:
            self._base = base
            self._filter = self._base.make_filter(mode, solver, compression)
            self._base.attach_filter(self._filter)
            mode = self._filter.mode
        else:
            mode = "avoid" if mode == AUTO else mode
            options = {"mode": mode, "solver": solver, "compression": compression}
            self._adapted = AdaptedFilter(env, adapter, **options)
        self.mode, self.solver, self.compression = mode, solver, compression

    def __getstate__(self) -> dict[str, Any]:
        options = self.mode, self.solver, self.compression
        found = {"env": self.env, "options": options, "adapter": self._adapter}
        if self._adapter is None:
            if self._ready and self._own().simulation.resumable:
                found["state"] = self.get_state()
            if not type(planner := self._filter.planner).__module__.startswith("mrope_env."):
                found["planner"] = planner  # a user's own, or none
        return found

    def __setstate__(self, state: dict[str, Any]) -> None:
        SafetyFilterWrapper.__init__(
            self, state["env"], *state["options"], adapter=state.get("adapter")
        )
        if "planner" in state:
            self._filter.planner = state["planner"]
        if state.get("state"):
            self.set_state(state["state"])

    def __setattr__(self, name: str, value: Any) -> None:
        """Pass a write to a setting on to the environment, which the base wrapper would not."""
        config = getattr(vars(self).get("_base"), "config", None)
        if name == "max_cycles" or name in getattr(type(config), "model_fields", ()):
            setattr(self.env.unwrapped, name, value)
        else:
            super().__setattr__(name, value)

    def _own(self) -> Any:
        """Return the MRoPE environment with this filter attached, for saving or restoring."""
        if self._adapter is not None:
            raise InputError("Only a MRoPE environment's state can be saved, not an adapted one's.")
        self._base.attach_filter(self._filter)
        return self._base

    def get_state(self) -> dict[str, Any]:
        """Return a copy of the state of the environment and the filter, for ``set_state``.

        Raises:
            InputError: If the wrapper has an adapter. Only a MRoPE environment can be saved.
        """
        return self._own().get_state()

    def set_state(self, state: dict[str, Any]) -> tuple[dict[str, Any], Infos]:
        """Restore the environment and the filter, so that the episode goes on from a saved step.

        Args:
            state: What ``get_state`` returned.

        Returns:
            The observations and the infos of the saved step.
        """
        observations, infos = self._own().set_state(state)
        self._ready = True
        return observations, self._report(infos)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], Infos]:
        """Reset the environment and the filter.

        Args:
            seed: The seed of the episode, which is passed on to the environment.
            options: The environment's own reset options, which are passed on too.

        Returns:
            The observations and the infos, each as a dict by agent.

        Raises:
            UnsafeStartError: If a drone starts too near something, or too fast, to stop in time.
                With an adapter, such a start is accepted.
        """
        self._ready = False
        if self._adapter is None:
            self._base.attach_filter(self._filter)
        observations, infos = self.env.reset(seed=seed, options=options)
        if self._adapter is not None:
            self._adapted.start()
            self._ready = True
            return observations, infos
        if self._base.safety is not self._filter:  # another such wrapper is inside this one
            mission = self._base.mission()
            self._filter.reset(0, mission.obstacles, self._base.readings(), mission.links)
        self._ready = True
        return observations, self._report(infos)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Filter the actions, and then step the environment with the safe ones.

        Args:
            actions: An action for each agent in ``env.agents``, as a dict by agent.

        Returns:
            The observations, rewards, terminations, truncations and infos, each as a dict by agent.

        Raises:
            InputError: If an action is missing or has a wrong shape, or if a wrapper inside this
                one has changed or repeated the safe action.
            ResetNeeded: If no episode is running.
        """
        if not self._ready:
            raise ResetNeeded("Call reset() on the SafetyFilterWrapper before step().")
        fly = self._fly_own if self._adapter is None else self._fly_adapted
        observations, rewards, terminated, truncated, infos = fly(actions)
        return observations, rewards, terminated, truncated, infos

    def _fly_adapted(self, actions: dict[str, Any]) -> tuple[Any, ...]:
        *outcome, infos = self.env.step(self._adapted.filter(actions))
        return *outcome, self._adapted.report(infos)

    def _fly_own(self, actions: dict[str, Any]) -> tuple[Any, ...]:
        self._base.attach_filter(self._filter)
        direct = self.env is self._base and type(self)._stages is SafetyFilterWrapper._stages
        if direct and (result := self._base.step_filtered(actions)):
            return result
        agents, safe = self.env.agents, self._base.filter(actions, self._stages)
        steps, _ = self._base.last_command()
        *outcome, infos = self.env.step(dict(zip(agents, safe[0].copy(), strict=True)))
        steps_after, commanded = self._base.last_command()
        if steps_after != steps + 1 or not np.abs(commanded - safe).max() <= 1e-12:
            self._ready = False
            raise InputError(
                "A wrapper between SafetyFilterWrapper and the environment changed or repeated "
                "the safe action, which voids the guarantee. Move it outside SafetyFilterWrapper."
            )
        return *outcome, self._report(infos)

    def _stages(self, *arguments: Any) -> Stages:
        """Return the filter's stages, as ``BatchFilter.stages`` does. A subclass may replace it."""
        return self._filter.stages(*arguments)

    def _report(self, infos: Infos) -> Infos:
        added = self._base.filter_infos(self._filter)
        for agent, more in zip(self._base.possible_agents, added, strict=True):
            infos[agent].update(more)
        return infos
