"""Tables and plots. They take plain records, arrays and frames, and never a results object.

- `fit_report`: the records that describe a fit.
- `tables`: the summary and the comparison, in each output format.
- `plots`: the figures.
"""
