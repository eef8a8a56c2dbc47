"""Small simulated panels, and short ways to fit each model to them."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE

FORMULA = "y ~ x1 + x2 + loadings(~ z1 + z2)"
EFFECTS = {
    "none": "",
    "entity": " + EntityEffects",
    "time": " + TimeEffects",
    "both": " + EntityEffects + TimeEffects",
}
FLAT = {"entity": "firm", "time": "year"}
MODELS = ["PanelIFE", "PCIFE", "CCE"]


def make_panel(n_entities=40, n_periods=6, seed=0, missing_share=0.0, noise=1.0, gamma=0.5):
    """Two factors; `w` varies by row, `v` by entity, and `group` holds whole entities."""
    rng = np.random.default_rng(seed)
    shape = n_entities, n_periods
    z = rng.uniform(-1, 1, (2, n_entities, 1))
    loadings = np.hstack([2 * z[0] + z[1] ** 2, 2 * z[1] - z[0] ** 3])
    factors = rng.standard_normal((2, n_periods))
    x = rng.standard_normal((2, *shape)) + 0.5 * loadings @ factors
    x += 0.5 * rng.standard_normal((2, n_entities, 1))
    common = (loadings + gamma * rng.standard_normal(loadings.shape)) @ factors
    columns = {
        "y": 2 * x[0] - x[1] + common + noise * rng.standard_normal(shape),
        "x1": x[0],
        "x2": x[1],
        "z1": z[0],
        "z2": z[1],
        "w": rng.uniform(0.3, 3, shape),
        "v": rng.uniform(0.3, 3, (n_entities, 1)),
        "group": np.arange(n_entities)[:, None] % 9,
        "kind": np.array(list("abc"))[np.arange(n_entities)[:, None] % 3],
    }
    index = pd.MultiIndex.from_product(
        [range(n_entities), range(2001, 2001 + n_periods)], names=["firm", "year"]
    )
    data = pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}, index)
    return data[rng.uniform(size=len(data)) >= missing_share]


def fit(data, formula=FORMULA, **options):
    """Fit with a basis small enough that no entity's leverage is near one."""
    return PanelIFE.from_formula(formula, data, **{"n_basis": 4, **options}).fit()


def assert_same(left, right, rtol=1e-9):
    assert_allclose(left.tidy(), right.tidy(), rtol=rtol, atol=1e-12)
    assert (left.nobs, left.df_resid) == (right.nobs, right.df_resid)


def flat_panel(n_entities=30, n_periods=10, **options):
    """`make_panel` as a flat frame, with firms numbered from one."""
    flat = make_panel(n_entities, n_periods, **options).reset_index()
    return flat.assign(firm=flat.firm + 1)


def staggered(n_entities=48, n_periods=20, **options):
    """Firms are first treated in 2006, 2009 or 2013, or never."""
    flat = flat_panel(n_entities, n_periods, **options)
    return flat.assign(first=np.array([2006, 2009, 2013, np.nan])[flat.firm % 4])


def build(name, terms, data, **options):
    """Make any of the models from the same regressors; "Dask" is PanelIFE on partitions."""
    if "firm" in data.columns:
        options = FLAT | options
    if name == "PCIFE":
        formula = f"y ~ {terms} + EntityEffects + TimeEffects"
        return PCIFE.from_formula(formula, data, **{"n_factors": 0, **options})
    if name == "CCE":
        return CCE.from_formula(f"y ~ {terms}", data, **options)
    if name == "Dask":
        import dask.dataframe as dd

        data = dd.from_pandas(data.reset_index(drop=True), npartitions=3, sort=False)
    formula = f"y ~ {terms} + loadings(~ linear(z1))"
    return PanelIFE.from_formula(formula, data, **options)


def estimate(name, terms, data, **options):
    return build(name, terms, data, **options).fit("clustered")


def through_stata(flat, read=None, **write):
    file = io.BytesIO()
    flat.to_stata(file, write_index=False, **write)
    file.seek(0)
    return pd.read_stata(file, **(read or {}))


def with_observed_factors(data):
    """Add columns that vary by period alone."""
    year = data.index.get_level_values("year").to_numpy()
    t = year - 2005.0
    # The square is the calendar year's, less a constant and in other units.
    return data.assign(t=t, oil=np.sin(1.7 * t), late=1.0 * (t > 1), square=t + t**2 / 4010)


def relabel(data, name, labels):
    """Return a shuffled flat frame in which `labels` replace the sorted values of `name`."""
    flat = data.reset_index()
    flat[name] = pd.Series(labels).array.take(pd.factorize(flat[name], sort=True)[0])
    return flat.sample(frac=1, random_state=0)


def index_levels(data):
    """Return each row's firm and year."""
    return (data.index.get_level_values(name) for name in ("firm", "year"))
