"""Terms with entity-specific slopes, and the solvers that absorb them."""

from pife._absorb import conjugate_gradients, solvers

LOADINGS = "loadings(~ z1 + z2)"
# Each term with the observed factors on which it gives each entity a slope, beside a level.
BY_ENTITY = {
    "EntityEffects": [],
    "EntityTrends": ["t"],
    "factors(~ oil)": ["oil"],
    "factors(~ I(year**2) + C(late))": ["square", "late"],
}
TRENDS = ["EntityTrends", "factors(~ oil)"]
SOLVERS = {
    "factored": {},
    "by entity": {"choose_solver": solvers.WoodburySolver},
    "banded": {"choose_solver": solvers.BandedSolver},
    "iterated": {
        "choose_solver": lambda equations: conjugate_gradients.ConjugateGradientSolver(
            equations, 5000, 500
        )
    },
}


def observed_factors_of(data, terms):
    """Return the columns, with a constant, on which the terms give each entity a slope."""
    names = [name for term in terms for name in BY_ENTITY[term]]
    return data[names].assign(one=1.0).to_numpy() if terms else None
