"""PanelIFE: the projection estimator of Keilbar, Rodriguez-Poo, Soberón and Wang.

Start with `estimator`, which states the paper's equations and computes them; `fit` is its result.
The paper's covariances are in `bootstrap` and `plugin`, and the default one is `_inference.cr2`.
`basis_size` chooses the sieve, `projected_pca` recovers the factors, and `prediction` predicts.
`gls` follows the projection with feasible GLS, and `dask` fits data that are not in memory.
"""
