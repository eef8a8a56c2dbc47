"""PanelIFE: the projection estimator of Keilbar, Rodriguez-Poo, Soberón and Wang.

Start with `estimator`, which states the paper's equations and computes them; `fit` is its result.
`bootstrap` is the paper's inference, and `plugin` estimates its limiting covariance. The default
covariance is not in the paper, and is in `_inference.cr2`.
`basis_size` chooses the sieve, `projected_pca` recovers the factors, and `prediction` predicts.
`gls` follows the projection with feasible GLS, and `dask` fits data that are not in memory.
"""
