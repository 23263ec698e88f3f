import pytest

pytest.register_assert_rewrite("tests.hardware.helpers")
