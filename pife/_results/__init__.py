"""What ``fit`` and `compare` return.

The public classes and functions:

- `results`: `Results`, the base class, with all that the estimators share.
- `panel_ife`, `pcife`, `cce`: each estimator's subclass.
- `factors`: `Factors` and `ProjectedFactors`.
- `comparison`, `hausman`: the functions that take several results.

The modules that do their work:

- `contrasts`: tables and Wald tests of linear combinations of the coefficients.
- `nonlinear`, `long_run`: the delta method, and long-run effects.
- `outcome_lags`, `lags_in_data`: the outcome's lag polynomial, and lags that were built by hand.
- `event_study`, `pretrend`: effects by event time, and the pre-trend test.
- `rows`: residuals and other values in the order of the user's rows.
- `loading_function`: the curves and surfaces of g(z) that are plotted.
- `description`: what the tables are told about a fit.
- `foreign`: the same for other packages' results.
- `statsmodels_tests`: tests in the form that statsmodels returns them.
"""
