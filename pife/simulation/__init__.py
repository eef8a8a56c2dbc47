"""The paper's Monte Carlo designs, and a runner for studies on any design."""

from pife.simulation._design import Design, Draw
from pife.simulation._replication import Estimator
from pife.simulation._study import study

__all__ = ["Design", "Draw", "Estimator", "study"]
