"""Checks on the options that users pass.

A check returns the value in a standard form, or raises an OptionError that says what is allowed.
Its argument `name` is the option's name in that message.
"""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pife._messages import listing, suggest
from pife._typing import Seed
from pife.exceptions import OptionError

P = ParamSpec("P")
R = TypeVar("R")

# Limits far above real use, past which a call would seem to hang.
# docs/reference/data.md states them.
MOST_DRAWS = 1_000_000  # Bootstrap draws, other random draws, or Monte Carlo replications.
MOST_STARTS = 10_000  # Starting values of PCIFE's search.
MOST_TERMS = 2_000  # Terms of an expanded formula.
MOST_FUNCTIONS = 1_000  # Basis functions of one variable, or observed factors.
MOST_COLUMNS = 10_000  # Columns of the sieve basis.

EFFECTS_HINT = (
    "Write effects as + EntityEffects + TimeEffects, a third effect with few levels as the "
    "regressor C(g), and period effects within groups as loadings(~ C(g))."
)

# Advice on options and values that a user may know from other packages or pife's other models.
_HINTS = {
    "cluster_entity": "Clustering by entity is the default, so leave it out.",
    **dict.fromkeys(["other_effects", "absorb"], EFFECTS_HINT),
    "time_effects": "PanelIFE always has time effects, and CCE's averages stand in for them.",
    "n_factors": "PCIFE takes it in from_formula, and PanelIFE needs none to fit.",
    "kernel": "A kernel belongs to cov_type='driscoll-kraay' or 'conley'.",
    **dict.fromkeys(["HC0", "HC2", "HC3"], "pife has HC1 alone, as cov_type='robust'."),
    **dict.fromkeys(
        ["autocorrelated", "ac", "HAC", "hac-panel"],
        "Clustering by entity, the default, allows for any autocorrelation.",
    ),
    "hac-groupsum": "That is cov_type='driscoll-kraay', with bandwidth= for maxlags.",
    "singletons": "Singletons change no estimate, and pife never counts them as clusters.",
    "check_rank": "The rank is always checked; drop_absorbed=True drops collinear regressors.",
}


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise OptionError(
        f"{name}={value!r} is not known.{_hint(value, choices)} "
        f"Choose from {listing(choices, most=20)}."
    )


def one_or_more(values: object) -> list[Any]:
    """Return a collection as a list, and anything else as a list of one."""
    is_scalar = (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    )
    return [values] if is_scalar else list(values)  # type: ignore[call-overload]


def first_or_named(name: str, value: object, choices: Sequence[str]) -> str:
    """Return `value` if it is among `choices`, or the first choice if `value` is None."""
    return choices[0] if value is None else one_of(name, value, choices)


def some_of(name: str, values: Iterable[str] | None, choices: Collection[str]) -> list[str]:
    """Return `values` without repeats if each is among `choices`. None means all the choices."""
    given = list(choices) if values is None else one_or_more(values)
    if not given:
        raise OptionError(f"{name} is empty. Choose from {listing(choices, most=20)}.")
    return list(dict.fromkeys(one_of(name, value, choices) for value in given))


def whole_number(
    name: str, value: object, least: int, otherwise: str = "", *, most: int | None = None
) -> int:
    """Return `value` if it is an integer from `least` to `most`.

    `otherwise` adds to the message any other values that the caller accepts, as in " or None".
    """
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(
            f"{name} must be a whole number of at least {least}{otherwise}; got {value!r}."
        )
    if most is not None and int(value) > most:
        raise OptionError(f"{name} is {int(value):,}, and the limit is {most:,}. Lower it.")
    return int(value)


def whole_numbers(name: str, given: object, least: int, *, most: int) -> list[int]:
    """Return one or more integers from `least` to `most`, sorted and without repeats."""
    # A range is read lazily, so that one past the limit is refused at once.
    values = given if isinstance(given, range) else one_or_more(given)
    return sorted({whole_number(f"Each {name}", value, least, most=most) for value in values})


def flag(name: str, value: object) -> bool:
    """Return `value` if it is a boolean. Nothing is converted, as "False" would become true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name} must be True or False; got {value!r}.")


def probability(name: str, value: object) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise OptionError(f"{name} must be a fraction between 0 and 1; got {value!r}.")


def significance(alpha: object, level: object) -> float:
    """Return the significance level, which is 0.05 by default.

    It may be given as `alpha`, as in statsmodels, or as the confidence `level`, 1 - alpha, as in
    linearmodels.
    """
    if alpha is not None and level is not None:
        raise OptionError("Give alpha or level, not both: level is 1 - alpha.")
    if level is not None:
        if probability("level", level) < 0.5:
            raise OptionError(f"level={level} is below 50%. Did you mean alpha={level}?")
        return round(1 - probability("level", level), 15)
    if alpha is not None and probability("alpha", alpha) > 0.5:
        raise OptionError(
            f"alpha={alpha} would give an interval below 50%. Did you mean level={alpha}?"
        )
    return 0.05 if alpha is None else probability("alpha", alpha)


def generator(seed: Seed) -> np.random.Generator:
    """Turn a seed into a generator that is independent of NumPy's global one."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        whole_number("seed", seed, 0, ", a numpy Generator or None")
    return np.random.default_rng(seed)


def refuse_unknown(given: Iterable[str], known: Collection[str], owner: str) -> None:
    """Raise an error at the first of the `given` keywords that `owner` does not take."""
    for name in given:
        if name not in known:
            takes = f"Its options are {listing(known, most=20)}."
            raise OptionError(
                f"{owner} has no option {name!r}.{_hint(name, known)} "
                + (takes if known else "It takes none.")
            )


def checked_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function so that an unknown keyword raises an error listing the valid ones."""
    known = [n for n in inspect.signature(function).parameters if n not in {"self", "cls"}]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        refuse_unknown(kwargs, known, owner)
        return function(*args, **kwargs)

    return checked


def _hint(word: object, choices: Collection[str]) -> str:
    """Return the advice on a known mistake, or else a suggestion of the closest choice."""
    if isinstance(word, str) and word in _HINTS:
        return f" {_HINTS[word]}"
    return suggest(word, choices)
