"""How a panel's values are stored: on the whole entity-by-period grid, or as a list of rows.

The estimators reach the data through a `Layout`, so that one code serves both.

    base      `Layout`, the interface: weights, sums and means by entity or period, and products.
    grid      `Grid`, which stores N x T arrays with zeros in the missing cells.
    row_list  `RowList`, which stores only the observed cells, for a grid that is mostly empty.
    choose    The choice between the two, for a sample or a subsample.
"""
