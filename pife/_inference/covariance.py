"""What a kind of covariance is, and how a model looks one up by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

from pife._inference.inference import Inference
from pife._options import one_of, refuse_unknown


class Covariance(Protocol):
    """A dataclass whose fields are the options that `fit` takes for this kind.

    One that `needs_rows` is refused on Dask; the others read the entities' moments, and ask
    `Sample.in_memory` for the rows under any option that needs them.
    """

    needs_rows: ClassVar[bool]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def estimate(self, fit: Any) -> Inference:
        """Compute the covariance of a fit's coefficients."""


def look_up(
    kinds: Mapping[str, type[Covariance]], cov_type: str, options: Mapping[str, Any]
) -> Covariance:
    """Build the covariance named `cov_type`, refusing options that it does not take."""
    kind = kinds[one_of("cov_type", cov_type, kinds)]
    known = [field.name for field in dataclasses.fields(kind)]
    refuse_unknown(options, known, f"cov_type={cov_type!r}")
    return kind(**options)
