import numpy as np
import pytest
import torch

from mrope_env.filters.core.validation import as_floats


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_tensor_is_copied_without_a_warning(order):
    values = np.arange(6.0).reshape(2, 3).copy(order)
    floats = as_floats("positions", torch.from_numpy(values))
    assert np.array_equal(floats, values) and floats.flags.c_contiguous
    assert not np.shares_memory(floats, values)
