"""The batched TorchRL environment, in which the drones are one group named ``agents``."""

import warnings
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config, config_from_keywords
from mrope_env.envs.form import BatchForm
from mrope_env.envs.seeds import apart, calling, is_apart, seeds_for
from mrope_env.files.text import PathLike
from mrope_env.filters.actions import as_actions
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.modes import AUTO
from mrope_env.simulation.batch import make_batch
from mrope_env.simulation.checkpoint import State
from mrope_env.simulation.infos import Frame
from mrope_env.simulation.simulation import choose_filter

try:
    import torch
    from tensordict import TensorDict
    from tensordict.utils import is_non_tensor
    from torchrl.collectors import Collector
    from torchrl.data import Bounded, Categorical, Composite, Unbounded
    from torchrl.envs import EnvBase
except ImportError as error:
    raise MissingExtraError("The TorchRL environment", "torchrl") from error

__all__ = ["TorchRLEnv"]

GROUP = "agents"
_CPU = torch.device("cpu")
_FLAGS = ("done", "terminated", "truncated")


def _packed(entries: dict[str, Any], shape: tuple[int, ...], device: Any = _CPU) -> TensorDict:
    """Wrap arrays without a copy, and without checks that would cost as much as a step."""
    tensors = {
        key: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        for key, value in entries.items()
    }
    return TensorDict._new_unsafe(tensors, batch_size=torch.Size(shape), device=device)


def _clear(entries: dict[str, Any], ours: dict[str, Any], worlds: list[int]) -> None:
    """Zero the given worlds' rows of the entries not in ``ours``, such as a policy's memory."""
    for key in entries.keys() - ours.keys():
        if not is_non_tensor(entries[key]):
            entries[key] = entries[key].clone()
            entries[key][worlds] = entries[key][worlds].zero_()


class TorchRLEnv(BatchForm, EnvBase):
    """A batched TorchRL environment behind the filter, with the batch size ``[num_envs]``.

    It needs the ``torchrl`` extra. The drones form one group, ``"agents"``, in which each has an
    ``action``, an ``observation``, a ``reward`` and an ``info``. The ``info`` holds ``cost`` and
    the other numeric infos. A world ends as a whole, so ``done``, ``terminated`` and ``truncated``
    are at the root. With ``global_state=True``, ``state`` is at the root too.

    Args:
        num_envs: The number of worlds.
        mode: The filter's mode, such as ``"avoid"``. The default is the task's own mode, and None
            turns the filter off.
        config: The scenario, as a ``Config`` or a scenario file.
        seed: World k gets ``seed + k`` at its next reset, as after ``set_seed(seed)``.
        workers: How many threads share the worlds, or processes under PyBullet. The default is as
            many cores as the batch can keep busy. Results do not depend on it.
        compression: ``"shared"`` fits the planner's ellipses once for the team. With
            ``"consensus"``, each drone fits its own from its neighbours' messages.
        device: The torch device of the tensors. The simulation always runs on the CPU.
        **overrides: Settings that replace those of ``config``, such as ``preset="winding"``.
    """

    _first_seed: int | None = None
    _has_flown = False

    def __init__(
        self,
        num_envs: int,
        mode: str | None = AUTO,
        *,
        config: Config | PathLike | None = None,
        seed: int | None = None,
        workers: int | None = None,
        compression: str = "shared",
        device: Any = "cpu",
        **overrides: Any,
    ) -> None:
        if overrides.setdefault("infos", "numeric") != "numeric":
            raise InputError("A tensor holds no text, so infos are numeric here. Leave it out.")
        config = config_from_keywords(config, overrides)
        choice = choose_filter(config, mode, "fast", compression)
        batch = make_batch(config, num_envs, choice, AutoresetMode.DISABLED, workers)
        super().__init__(device=device, batch_size=[num_envs])
        self.simulation = batch
        self.group_map = {GROUP: [f"drone_{i}" for i in range(config.n_drones)]}
        self._make_specs(batch.reset(dict.fromkeys(range(num_envs))))
        self._set_seed(seed)

    def _make_specs(self, frame: Frame) -> None:
        shape, spaces = self.simulation.shape, self.simulation.spaces
        box = spaces.observation(*shape)
        infos = {key: Unbounded(row.shape) for key, row in self._infos(frame).items()}
        bounded = np.isfinite(box.high).all()
        low, high = torch.from_numpy(box.low), torch.from_numpy(box.high)

        def grouped(**specs: Any) -> Composite:
            return Composite({GROUP: Composite(specs, shape=shape)}, shape=shape[:1])

        observed = grouped(
            observation=Bounded(low, high) if bounded else Unbounded(box.shape),
            info=Composite(infos, shape=shape),
        )
        if self.config.global_state:
            observed["state"] = Unbounded((shape[0], *spaces.state().shape))
        flag = Categorical(2, (shape[0], 1), dtype=torch.bool)
        self.observation_spec = observed
        self.full_action_spec = grouped(action=Bounded(-1.0, 1.0, spaces.action(*shape).shape))
        self.full_reward_spec = grouped(reward=Unbounded((*shape, 1)))
        self.full_done_spec = Composite({key: flag.clone() for key in _FLAGS}, shape=shape[:1])

    def _infos(self, frame: Frame) -> dict[str, NDArray[np.float32]]:
        infos = {}
        for key, column in frame.infos.items():
            shape = (*self.simulation.shape, column.shape[2] if column.ndim == 3 else 1)
            infos[key] = np.empty(shape, dtype=np.float32)
            infos[key][...] = column.reshape(shape[0], -1, shape[2])
        return infos

    def _result(self, frame: Frame, with_rewards: bool = False) -> TensorDict:
        shape = self.simulation.shape
        per_drone = {"reward": frame.rewards[..., None].astype(np.float32)} if with_rewards else {}
        drones = {"observation": frame.observations, "info": _packed(self._infos(frame), shape)}
        flags = frame.ended, frame.terminated, frame.truncated
        entries: dict[str, Any] = {
            key: flag[:, None] for key, flag in zip(_FLAGS, flags, strict=True)
        }
        entries[GROUP] = _packed(drones | per_drone, shape)
        if self.config.global_state:
            entries["state"] = self._open.states()
        result = _packed(entries, shape[:1])
        return result if self.device.type == "cpu" else result.to(self.device)

    def _set_seed(self, seed: int | None) -> None:
        self._seeds = {} if seed is None else dict(enumerate(seeds_for(self, seed)))
        self._first_seed = self._seeds.get(0)

    def _notice_resuming(self, seed: int | None) -> None:
        """Switch to new missions if the first step comes from a collector that was restored."""
        frames = getattr(calling(Collector), "_frames", 0)
        if frames and seed is not None and not is_apart(seed):
            warnings.warn(
                "This collector resumes a run, but its checkpoint holds no missions. If that run "
                f"had seed {seed} too, each world repeats its first mission, and then flies new "
                "ones. To go on exactly, save env.get_state() too, and pass it to env.set_state.",
                stacklevel=2,
            )
            self._set_seed(apart(seed, f"after {frames}"))

    def _reset(self, tensordict: TensorDict | None = None, **_: Any) -> TensorDict:
        mask = None if tensordict is None else tensordict.get("_reset", None)
        worlds = range(self.simulation.shape[0]) if mask is None else mask.nonzero()[:, 0].tolist()
        return self._result(self._open.reset({w: self._seeds.pop(w, None) for w in worlds}))

    def _step(self, tensordict: TensorDict) -> TensorDict:
        return self._result(self._fly(tensordict), with_rewards=True)

    def _skip_tensordic(self, tensordict: TensorDict) -> TensorDict:
        """TorchRL 0.11 calls this, misspelt, for a step in which every world waits."""
        return self._skip_tensordict(tensordict)

    def _fly(self, tensordict: TensorDict) -> Frame:
        if not self._has_flown:
            self._has_flown = True
            self._notice_resuming(self._first_seed)
        actions = tensordict.get((GROUP, "action")).detach().cpu().numpy()
        actions = as_actions(actions, (*self.simulation.shape, self.config.action_size))
        mask = tensordict.get("_step", None)
        if mask is None or mask.all():
            frame, _ = self._open.step(actions)
        else:
            waiting = (~mask).nonzero()[:, 0].tolist()
            frame = self._open.step_some(actions, waiting)
            frame.rewards[waiting] = frame.infos["cost"][waiting] = 0.0
        return frame

    def step_and_maybe_reset(self, tensordict: TensorDict) -> tuple[TensorDict, TensorDict]:
        """Step, and reset the worlds that end. This is a faster form of TorchRL's own method.

        Args:
            tensordict: Holds the actions under ``("agents", "action")``.

        Returns:
            The input with the step's result under ``"next"``, and the input for the next step.
        """
        # TorchRL's general bookkeeping takes as long as the step itself.
        root, shape, device = dict(tensordict.items()), self.simulation.shape, self.device
        if tensordict.device != device or "_step" in root or "next" in root:
            return super().step_and_maybe_reset(tensordict)
        frame, drones = self._fly(tensordict), dict(root[GROUP].items())
        tensordict.set("next", now := self._result(frame, with_rewards=True))
        if ended := frame.ended.nonzero()[0].tolist():
            now = self._result(self._open.reset({w: self._seeds.pop(w, None) for w in ended}))
        new_root, new_drones = dict(now.items()), dict(now.get(GROUP).items())
        if 0 < len(ended) < shape[0]:
            _clear(root, new_root, ended)
            _clear(drones, new_drones, ended)
        drones |= new_drones | {"info": new_drones["info"].copy()}
        drones.pop("reward", None)
        root |= new_root | {GROUP: _packed(drones, shape, device)}
        return tensordict, _packed(root, shape[:1], device)

    def set_state(self, states: State | list[State]) -> TensorDict:
        """Restore saved states, and return a tensordict like the one from ``reset``.

        Args:
            states: The list that ``get_state`` returned, or one of its entries for all worlds.
        """
        self._set_seed(None)
        return self._result(self._open.set_state(states))

    def render(self, mode: str = "rgb_array", world: int = 0) -> NDArray[np.uint8]:
        """Return a picture (height, width, 3) of one world.

        Args:
            mode: The render mode.
            world: The index of the world.
        """
        return self._open.render(mode, [world])[0]

    def close(self, *, raise_if_closed: bool = True) -> None:
        """Stop the workers.

        Args:
            raise_if_closed: Not used. Closing twice is harmless.
        """
        self._close()
        self.is_closed = True
