"""Type aliases that are used throughout pife."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | None
# pandas, polars, pyarrow and linearmodels objects, which share no base class.
FrameLike: TypeAlias = Any
