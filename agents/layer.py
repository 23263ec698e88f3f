"""The guard as a torch module."""

import warnings
from typing import Any

import numpy as np

from mrope_env.filters import SafetyFilter
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.stateless import StatelessGuard

try:
    import torch
except ImportError as error:
    raise MissingExtraError("SafetyLayer", "rl") from error

__all__ = ["SafetyLayer"]


def _array(tensor: Any) -> Any:
    return tensor.detach().to("cpu", torch.float64).numpy() if torch.is_tensor(tensor) else tensor


class _Linearized(torch.autograd.Function):
    """Returns the guard's answers, and passes a gradient back through their Jacobians."""

    @staticmethod
    def forward(context: Any, wishes: Any, answers: Any, jacobians: Any) -> Any:
        context.save_for_backward(jacobians)
        return answers.clone()

    @staticmethod
    def backward(context: Any, gradient: Any) -> Any:
        return (gradient[..., None] * context.saved_tensors[0]).sum(dim=-2), None, None


class SafetyLayer(torch.nn.Module):
    """A torch module that returns the safe accelerations nearest to the wishes, with a gradient.

    The layer runs the guard alone, with no steering, whatever the filter's mode. It keeps no state
    between calls, so it takes any batch of states, such as one from a replay buffer. The gradient
    is exact, and is taken with respect to the wishes only: positions and velocities count as
    constants. The guard runs on the CPU, wherever the tensors are.

    Examples:
        >>> layer = SafetyLayer(SafetyFilter(mode="guard"))
        >>> positions = torch.tensor([[0.0, 0.0], [0.33, 0.0]])
        >>> wishes = torch.tensor([[1.0, 0.5], [0.0, 0.0]], requires_grad=True)
        >>> layer(positions, torch.zeros(2, 2), wishes).sum().backward()
        >>> wishes.grad.tolist()
        [[0.0, 1.0], [1.0, 1.0]]

    Args:
        safety: The filter whose settings the layer uses. Once the filter has been reset, each call
            also uses its current obstacles and radii. The layer never changes the filter.

    Attributes:
        status: (..., N) each drone's ``FilterStatus`` flags from the last call.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        super().__init__()
        if not isinstance(safety, SafetyFilter):
            raise InputError(
                f"SafetyLayer takes a SafetyFilter(mode='guard'), got {type(safety).__name__}."
            )
        self._guard, self.status = StatelessGuard(safety), np.zeros(0, dtype=np.int64)

    def forward(self, positions: Any, velocities: Any, wishes: torch.Tensor) -> torch.Tensor:
        """Filter the wishes.

        Args:
            positions: (..., N, D) the drones' positions (m), with D = 2 or 3 and any leading axes.
            velocities: (..., N, D) their velocities (m/s).
            wishes: (..., N, D) the accelerations that the policy asks for (m/s^2). A drone whose
                wish is not finite brakes.

        Returns:
            The safe accelerations (..., N, D) in m/s^2, with the dtype and the device of
            ``wishes``.
        """
        if not (torch.is_tensor(wishes) and wishes.is_floating_point()):
            raise InputError(
                "wishes must be a tensor of floats. For arrays, call the filter's step."
            )
        if torch.is_grad_enabled() and any(
            getattr(x, "requires_grad", 0) for x in (positions, velocities)
        ):
            warnings.warn(
                "SafetyLayer passes no gradient to positions or velocities. Detach them.",
                stacklevel=2,
            )
        *arrays, self.status = self._guard(*map(_array, (positions, velocities, wishes)))
        answers, jacobians = (torch.from_numpy(array).to(wishes) for array in arrays)
        return _Linearized.apply(wishes, answers, jacobians)
