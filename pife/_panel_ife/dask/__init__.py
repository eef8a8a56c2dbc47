"""PanelIFE on a Dask frame, whose rows stay in their partitions.

The estimate needs only sums over rows. The workers compute each partition's sums, and the client
adds them up and solves, so that it holds arrays by entity or by period but never the rows. A fit
reads the partitions three times:

1. `scan` finds the sample: its entities and their characteristics, its periods, the levels of the
   categorical variables, and the rows to drop. From these the client builds the basis Phi.
2. `sums.period_sums` sums Phi'Phi, Phi'X and Phi'y in each period. From these the client solves for
   each period's coefficients on the basis.
3. `sums.entity_sums` subtracts that fit from every row, and sums the cross-products of the
   residuals within each entity. These give the coefficients and their covariance.

`estimator` runs passes 2 and 3, and is the place to start reading. Some fits take more passes:

- With entity effects, trends, or a function such as ``lag``, each entity's rows must be in one
  partition. `partitions.scan_labels` first reads the labels alone, to see if that needs a shuffle.
- Pass 1 is repeated if an entity is dropped for a missing characteristic, and pass 3 if a regressor
  is dropped as absorbed. Passes 2 and 3 are repeated to measure the variation that the fit leaves.
- `scan` reads a column of clusters in a pass of its own, and `hat_matrix` takes a pass for the
  degrees of freedom of CR2.
- If some cluster has a large share of a regressor, `group_leverage` takes a pass to measure it.

The other modules serve all the passes:

    partitions    the frame with its formula, and how a worker reads one partition
    rows          a partition's rows as arrays, and their projection
    tasks         running one task for each partition, and merging the results
    support       which formulas can be evaluated one partition at a time
"""
