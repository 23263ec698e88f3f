"""The safety filter as a PettingZoo action wrapper."""

from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv
from pettingzoo.utils.wrappers import BaseParallelWrapper

from mrope_env.filters.actions import ActionForm, stack_actions
from mrope_env.filters.adapter import AdaptedFilter, Adapter
from mrope_env.filters.batch import BatchFilter, Scene
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.modes import AUTO, limits_for
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import FilterStatus, describe

Infos = dict[str, dict[str, Any]]


class _Scenario(Protocol):
    """What the wrapper needs from the config, besides the filter's settings."""

    infos: str
    action_form: ActionForm

    def filter_mode(self, mode: str) -> str:
        """Return the mode that ``"auto"`` stands for, and refuse one that cannot serve."""


@runtime_checkable
class Filterable(Protocol):
    """What the wrapper needs from the unwrapped environment."""

    config: FilterSettings
    possible_agents: list[str]

    def attach_filter(self, safety: BatchFilter) -> None:
        """Learn which filter is in front, so as to draw its ellipse."""

    def all_obstacles(self) -> Obstacles:
        """Return the obstacles: the same object for as long as they do not change."""

    def movers(self) -> Floats | None:
        """Return rows (1, K, 5) of x, y, vx, vy and radius, if anything else moves."""

    def links(self) -> Graph:
        """Return the communication graph."""

    def scene(self) -> Scene:
        """Return the present state."""

    def last_command(self) -> tuple[int, Floats]:
        """Return the number of steps taken, and the last actions given (1, N, 2)."""


class SafetyFilterWrapper(BaseParallelWrapper):
    """Passes every action through the safety filter before the environment sees it.

    Spaces, observations and rewards are unchanged. Each agent's info gains:

    - ``applied_action``: the action that was flown.
    - ``intervention``: how far the acceleration was changed, over ``max_acceleration``.
    - ``filter_status``: ``"ok"``, or the names of ``FilterStatus`` flags joined by ``+``. Under
      ``infos="numeric"`` it is the flags themselves.
    - ``filter_cause``, with an adapter: what changed the action, such as ``"guard: drone 2"``.

    Wrappers that change or repeat actions belong outside this one. Around a MRoPE environment, one
    found inside is an error.

    Args:
        env: A MRoPE parallel environment, whose ``config`` has the filter's settings. With an
            adapter, any PettingZoo parallel environment.
        mode: ``"certified"`` by default, and ``"avoid"`` with an adapter, goals or an evasive
            target. Those and ``"guard"`` guarantee safety. ``"paper"`` is as published, and
            ``"centralized"`` is the paper's baseline, which Clarabel always solves.
        solver: ``"fast"``, or ``"clarabel"`` for the CVXPY models.
        compression: ``"shared"``: one node that knows every tree fits the ellipses.
            ``"consensus"``: each drone does, from the trees that it senses and is sent.
        adapter: How to read and drive someone else's environment. Its starts are all accepted:
            agents that begin too close report ``invariant_broken`` until they have moved apart.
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
        base = getattr(env, "unwrapped", None)
        if not isinstance(env, ParallelEnv) or not (adapter or isinstance(base, Filterable)):
            raise InputError(
                f"SafetyFilterWrapper wraps mrope_env.parallel_env(...), got {type(env).__name__}. "
                "Any other PettingZoo parallel environment needs adapter=Adapter(...). Our other "
                "forms take mode=...; for a plain simulator, use GuardedReference."
            )
        super().__init__(env)
        mode = AUTO if mode is None else mode
        if adapter is None:
            self._base = cast(Filterable, base)
            self._scenario = cast(_Scenario, self._base.config)
            mode = self._scenario.filter_mode(mode)
        elif mode == AUTO:
            mode = "avoid"
        self.mode, self.solver, self.compression = mode, solver, compression
        self._adapter, self._ready = adapter, False
        if adapter is not None:
            options = {"mode": mode, "solver": solver, "compression": compression}
            self._adapted = AdaptedFilter(env, adapter, **options)
            return
        self._obstacles = Obstacles(np.zeros((0, 3)))
        config, shape = self._base.config, (1, len(self._base.possible_agents))
        self._filter = BatchFilter(
            config, limits_for(config, mode), shape, mode, solver, compression
        )
        self._base.attach_filter(self._filter)

    def __getstate__(self) -> dict[str, Any]:
        options = self.mode, self.solver, self.compression
        resumes = self._ready and self._adapter is None and self._own().resumable
        state = self.get_state() if resumes else None
        return {"env": self.env, "options": options, "adapter": self._adapter, "state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SafetyFilterWrapper.__init__(
            self, state["env"], *state["options"], adapter=state.get("adapter")
        )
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
        if self._adapter is not None:
            raise InputError("Only a MRoPE environment's state can be saved, not an adapted one's.")
        return self._base

    def get_state(self) -> dict[str, Any]:
        """Return the state of the environment and of this filter."""
        return self._own().get_state()

    def set_state(self, state: dict[str, Any]) -> tuple[dict[str, Any], Infos]:
        """Go on from what ``get_state`` returned. Returns that step's observations and infos."""
        observations, infos = self._own().set_state(state)
        self._obstacles, self._ready = self._base.all_obstacles(), True
        return observations, self._report(infos)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], Infos]:
        """Reset the environment and the filter.

        Raises:
            UnsafeStartError: If the start breaks the guard's invariant.
        """
        self._ready = False
        observations, infos = self.env.reset(seed=seed, options=options)
        if self._adapter is not None:
            self._adapted.start()
            self._ready = True
            return observations, infos
        self._obstacles = self._base.all_obstacles()
        self._filter.reset(0, self._obstacles, self._base.scene(), self._base.links())
        self._ready = True
        return observations, self._report(infos)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Filter the actions, then step the environment with the result."""
        if not self._ready:
            raise ResetNeeded("Call reset() on the SafetyFilterWrapper before step().")
        fly = self._fly_own if self._adapter is None else self._fly_adapted
        observations, rewards, terminated, truncated, infos = fly(actions)
        return observations, rewards, terminated, truncated, infos

    def _fly_adapted(self, actions: dict[str, Any]) -> tuple[Any, ...]:
        *outcome, infos = self.env.step(self._adapted.filter(actions))
        return *outcome, self._adapted.report(infos)

    def _fly_own(self, actions: dict[str, Any]) -> tuple[Any, ...]:
        agents, form = self.env.agents, self._scenario.action_form
        wishes, velocities = stack_actions(actions, agents), self._base.scene().reference_velocities
        clipped = form.read(wishes, velocities)
        if self._base.all_obstacles() is not self._obstacles:
            self._obstacles = self._base.all_obstacles()
            self._filter.set_obstacles(0, self._obstacles)
        self._decide(wishes)
        if clipped is not None:
            self._filter.status[clipped] |= FilterStatus.CLIPPED_ACTION.value
        safe = form.write(self._filter.inputs, velocities)
        steps, _ = self._base.last_command()
        # The action goes on as float64: rounding it to float32 could cross the gap.
        *outcome, infos = self.env.step(dict(zip(agents, safe[0].copy(), strict=True)))
        steps_after, commanded = self._base.last_command()
        if steps_after != steps + 1 or not np.abs(commanded - safe).max() <= 1e-12:
            self._ready = False
            raise InputError(
                "A wrapper between SafetyFilterWrapper and the environment changed or repeated "
                "the safe action, which voids the guarantee. Move it outside SafetyFilterWrapper."
            )
        return *outcome, self._report(infos)

    def _decide(self, wishes: Floats) -> None:
        """Leave the safe form of ``wishes`` (1, N, 2) in the filter's results."""
        self._filter.step(self._base.scene(), wishes, None, self._base.movers())

    def _report(self, infos: Infos) -> Infos:
        safety = self._filter
        velocities = self._base.scene().reference_velocities[0]
        applied = self._scenario.action_form.flown(safety.inputs[0], velocities).astype(np.float32)
        numeric = self._scenario.infos == "numeric"
        changes, flags = safety.intervention[0].tolist(), safety.status[0].tolist()
        for index, agent in enumerate(self._base.possible_agents):
            info = infos[agent]
            info["applied_action"] = applied[index]
            info["intervention"] = changes[index]
            info["filter_status"] = flags[index] if numeric else describe(flags[index])
        return infos
