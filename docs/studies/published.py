"""Run published studies, and set pife's figures beside theirs.

Each function yields its tables in the order of datasets/published.csv. The manual shows its code.
The data are read from the folder that PIFE_STUDIES_DIR names.
"""

import warnings
from pathlib import Path

import pandas as pd
from common import STUDY_DATA, arguments

from pife import CCE, PCIFE, cd_test
from pife.exceptions import PifeWarning

PUBLISHED = Path(__file__).parents[2] / "datasets" / "published.csv"


def read(name, entity):
    """Read one study's panel."""
    return pd.read_csv(STUDY_DATA / f"{name}.csv", index_col=[entity, "year"])


def divorce():
    data = read("divorce_wolfers", "st")
    for trends in ["EntityEffects", "EntityTrends", "factors(~ year + I(year**2))"]:
        formula = f"div_rate ~ C(bin) + TimeEffects + {trends}"
        model = PCIFE.from_formula(formula, data, n_factors=0, weights="stpop")
        yield model.fit("unadjusted").tidy()


def house_prices():
    data, formula = read("house_prices", "st"), "np.log(price) ~ np.log(income)"
    yield CCE.from_formula(formula, data, method="mean-group").fit().tidy()
    yield CCE.from_formula(formula, data).fit().tidy()
    yield CCE.from_formula(formula, data, method="mean-group", averages=False).fit().tidy()


def research():
    data, formula = read("rd_spillovers", "id"), "lny ~ lnl + lnk + lnrd"
    yield CCE.from_formula(formula, data, method="mean-group").fit().tidy()
    yield CCE.from_formula(formula, data).fit().tidy()
    yield CCE.from_formula(formula, data).fit("clustered", correction="CR0").tidy()
    yield CCE.from_formula(formula + " + EntityTrends", data, method="mean-group").fit().tidy()


def solow():
    data, static = read("xtdcce2_pwt", "id"), "log_rgdpo ~ log_ck + log_ngd"
    yield CCE.from_formula(static, data, method="mean-group", averages=False).fit().tidy()
    results = CCE.from_formula(static, data, method="mean-group").fit()
    yield results.tidy()
    yield pd.DataFrame({"estimate": [cd_test(results.resids).stat]})
    dynamic, later = "log_rgdpo ~ lag(log_rgdpo) + log_ck + log_ngd", data.query("year >= 1962")
    model = CCE.from_formula(dynamic, later, method="mean-group", lags=3, averages=["log_hc"])
    yield model.fit().tidy()


def democracy():
    data = read("democracy", "wbcode2")
    for n_lags in [1, 2, 4, 8]:
        lags = " + ".join(f"lag(y, {k + 1})" for k in range(n_lags))
        formula = f"y ~ dem + {lags} + EntityEffects + TimeEffects"
        results = PCIFE.from_formula(formula, data, n_factors=0).fit()
        yield results.tidy().head(5)
        yield results.long_run()


def minimum_wage():
    treated = "I((first_treat > 0) & (year >= first_treat))"
    formula = f"lemp ~ {treated} + EntityEffects + TimeEffects"
    yield PCIFE.from_formula(formula, read("mpdta", "fips"), n_factors=0).fit().tidy()


def beside_the_published() -> pd.DataFrame:
    """Return the published figures as they were printed, with pife's."""
    studies = [divorce, house_prices, research, solow, democracy, minimum_wage]
    with warnings.catch_warnings(action="ignore", category=PifeWarning):
        found = pd.concat([table for study in studies for table in study()], ignore_index=True)
    published = pd.read_csv(PUBLISHED, dtype=str)
    assert len(found) == len(published)
    return published.assign(pife=found["estimate"], pife_std_error=found["std_error"])


if __name__ == "__main__":
    table = beside_the_published().drop(columns=["data_file", "source"])
    table.to_csv(
        arguments(__doc__, reps=1).out / "published.csv", index=False, float_format="%.10g"
    )
