"""Covariances, intervals and tests that work for any estimator.

`covariance` defines the interface: a covariance declares what it assumes, and turns a fitted
regression into an `Inference`, which gives the intervals and tests. The kinds are in `clustered`,
`conventional`, `conley`, `jackknife` and `bootstrap`. The default of `PanelIFE` is stated in `cr2`,
with its degrees of freedom in `satterthwaite`, and for groups of entities in `cr2_groups`.
`flooring` deals with negative eigenvalues, and `reliability` with too few clusters.
A covariance that only one estimator can use is in that estimator's package.
"""
