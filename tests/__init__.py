import os

import pytest

# The tests run in parallel on small arrays, where BLAS threads only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

pytest.register_assert_rewrite("tests.helpers")
