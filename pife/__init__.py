"""Panel regressions with interactive fixed effects."""

from pife import datasets, exceptions, simulation
from pife._covariance.inference import HypothesisTest
from pife._diagnostics.hausman import hausman
from pife._models.cce import CCE
from pife._models.cce_results import CCEResults
from pife._models.compare import Comparison, compare
from pife._models.panel_ife import PanelIFE
from pife._models.panel_ife_results import PanelIFEResults
from pife._models.pcife import PCIFE
from pife._models.pcife_results import PCIFEResults
from pife._models.results import Results
from pife._results.factors import Factors, ProjectedFactors
from pife._tables.summary import Summary

__version__ = "0.1.0"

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
    "compare",
    "datasets",
    "exceptions",
    "hausman",
    "simulation",
]
