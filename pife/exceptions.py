"""Errors and warnings that pife raises."""

__all__ = [
    "AbsorbedWarning",
    "BootstrapWarning",
    "ConvergenceWarning",
    "DataError",
    "ExtrapolationWarning",
    "FactorCountWarning",
    "FormulaError",
    "IdentificationError",
    "LeverageWarning",
    "MissingValueWarning",
    "OptionError",
    "PifeError",
    "PifeWarning",
    "SpecificationWarning",
]


class PifeError(ValueError):
    """Base class of every error about a user's input."""


class FormulaError(PifeError):
    """A formula or a restriction cannot be read or evaluated."""


class DataError(PifeError):
    """The data are not a usable panel."""


class OptionError(PifeError):
    """An option is unknown, has a bad value, or does not go with another."""


class IdentificationError(PifeError):
    """The data cannot determine what was asked for."""


class PifeWarning(UserWarning):
    """Base class of every warning."""


class MissingValueWarning(PifeWarning):
    """Rows were left out, or could not be predicted."""


class AbsorbedWarning(PifeWarning):
    """A regressor, a series or a refit was left out, as it is absorbed or not identified."""


class LeverageWarning(PifeWarning):
    """An entity or a period is fitted almost exactly."""


class BootstrapWarning(PifeWarning):
    """Bootstrap draws were unusable, or too few for the level asked."""


class ExtrapolationWarning(PifeWarning):
    """A characteristic lies outside the fitted range, or a factor lies mostly in the gaps."""


class ConvergenceWarning(PifeWarning):
    """The search for the least sum of squares did not settle."""


class FactorCountWarning(PifeWarning):
    """A criterion chose the most factors that it was allowed, or a number with no minimum."""


class SpecificationWarning(PifeWarning):
    """A model, a covariance or a test does not suit the data that it was given."""
