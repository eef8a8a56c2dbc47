"""A growth regression on the bundled Gapminder panel."""

import numpy as np

import pife

data = pife.datasets.gapminder()
logs = np.log(data[["gdp", "life", "pop"]])
# Average growth per year over five years, in percent, and the levels at their start.
data[["growth", "pop_growth"]] = 20 * logs[["gdp", "pop"]].groupby("country").diff()
data[["log_gdp", "log_life"]] = logs[["gdp", "life"]].groupby("country").shift()

formula = "growth ~ log_gdp + log_life + pop_growth + loadings(~ lat + lon)"
results = pife.PanelIFE.from_formula(formula, data.dropna()).fit()
print(results.summary)
