"""Put a degenerate path of the search into words."""

import numpy as np

from pife._estimators.principal.fit import PrincipalFit
from pife._estimators.principal.minimiser import Minimum
from pife._messages import listing
from pife._panel.recipe import Recipe
from pife._typing import Ints


def describe_runaway(end: Minimum, recipe: Recipe, searched: Ints) -> str:
    """Say where a path runs off. Its search ran on the entities `searched`."""
    assert end.runaway is not None
    entities = recipe.entities[searched[end.runaway.entities]]
    periods = recipe.periods[np.sort(end.runaway.periods)]
    return (
        f"the fit runs off in the empty cells of entity {listing(entities, most=8)} in period "
        f"{listing(periods, most=8)}"
    )


def describe_degenerate(fit: PrincipalFit, recipe: Recipe) -> str | None:
    """Say that a degenerate path goes below every minimum, if one does."""
    search = fit.search
    if search.degenerate is None:
        return None
    path = describe_runaway(search.degenerate, recipe, fit.searched)
    if not search.minima:
        return f"The search did not converge, as its paths are degenerate: {path}."
    return (
        f"A degenerate path goes below the least minimum, to a sum of squares of "
        f"{search.degenerate.ssr:,.6g} against {search.minima[0][0].ssr:,.6g}: {path}."
    )
