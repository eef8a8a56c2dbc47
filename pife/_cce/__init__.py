"""CCE: Pesaran's common correlated effects, pooled and mean group.

Start with `estimator`, which states the equations and computes them. `averages` builds the
cross-sectional averages, `covariances` has Pesaran's, `refit` repeats the fit on part of the panel
for the two jackknives, and `checks` warns where the theory does not hold.
"""
