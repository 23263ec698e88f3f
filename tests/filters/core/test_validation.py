import numpy as np
import pytest

from mrope_env.filters.core.validation import as_floats


class Tensor:
    """Like a torch tensor, it shares its memory, and its ``__array__`` takes no ``copy``."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None):
        return self.values.astype(dtype, copy=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_tensor_is_copied_without_a_warning(order):
    values = np.arange(6.0).reshape(2, 3).copy(order)
    floats = as_floats("positions", Tensor(values))
    assert np.array_equal(floats, values) and floats.flags.c_contiguous
    assert not np.shares_memory(floats, values)
