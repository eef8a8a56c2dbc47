"""Panel regressions with interactive fixed effects."""

from pife import datasets, exceptions, simulation
from pife._diagnostics.cd_test import cd_test
from pife._diagnostics.hausman import hausman
from pife._inference.inference import HypothesisTest
from pife._models.cce import CCE
from pife._models.panel_ife import PanelIFE
from pife._models.pcife import PCIFE
from pife._report.tables.summary import Summary
from pife._results.base import Results
from pife._results.cce import CCEResults
from pife._results.comparison import Comparison, compare
from pife._results.factors import Factors, ProjectedFactors
from pife._results.panel_ife import PanelIFEResults
from pife._results.pcife import PCIFEResults
from pife._version import __version__ as __version__

__all__ = [
    "CCE",
    "PCIFE",
    "CCEResults",
    "Comparison",
    "Factors",
    "HypothesisTest",
    "PCIFEResults",
    "PanelIFE",
    "PanelIFEResults",
    "ProjectedFactors",
    "Results",
    "Summary",
    "cd_test",
    "compare",
    "datasets",
    "exceptions",
    "hausman",
    "simulation",
]
