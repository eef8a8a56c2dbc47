"""Draw the README's figure: how a country's gains in life expectancy depend on where it is."""

from pathlib import Path

import pife

formula = "life ~ np.log(gdp) + EntityEffects + loadings(~ lat + lon)"
results = pife.PanelIFE.from_formula(formula, pife.datasets.gapminder()).fit()
ax = results.plot_loadings(characteristic="lat", labels=["China", "Norway", "Zimbabwe"])
ax.figure.set_size_inches(6.4, 2.8)
ax.figure.savefig(Path(__file__).parents[1] / "_static" / "loadings.png", dpi=110)
