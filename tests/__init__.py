"""pife's tests. pytest imports this before anything that loads NumPy."""

import os

import pytest

# The arrays are small and the tests may run in parallel, so BLAS threads only get in each other's
# way. Workers and subprocesses inherit these variables. OpenBLAS, MKL and BLIS read the first only
# where their own is not set, so a user's choice stands; Apple's Accelerate reads the second.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", os.environ["OMP_NUM_THREADS"])

pytest.register_assert_rewrite("tests.helpers")
