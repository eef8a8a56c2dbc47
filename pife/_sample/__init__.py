"""The estimation sample: how a `Source`, which is a formula with its data, becomes a `Sample`.

`source` holds what the model was given. `panel.build_panel` turns it into a `Panel`, the sample in
memory, which is checked once and never changed. It takes these steps:

1. Evaluate the formula on every row given: the dependent variable and the regressors by row, the
   characteristics by entity (`specification`), and the observed factors by period
   (`observed_factors`).
2. Drop the rows in which anything is missing, with one warning (`dropped_rows`). Those that a
   lag or lead necessarily loses are only counted, for the summary.
3. Check what is left, and code the regressors as columns. The result is a `ModelSpec`, from which
   the same columns can be made again (`specification`).
4. Choose a layout, check that the arrays will fit in memory (`memory_estimate`), and fill them
   (`regression_data`).
5. Measure the rounding error of any data in single precision (`rounding`).

`sample` defines `Sample`, the base class of `Panel` and of the sample in `_panel_ife.dask`.
After a fit, `new_data` evaluates the formula on rows to predict, and `coordinates` reads the
entities' locations for Conley's covariance.
"""
