"""Remove the absorbed effects a_i'd_t + phi(z_i)'c_t from a variable, by weighted least squares.

These are the entity and period effects, trends, observed factors and sieve basis of a model. By
the Frisch-Waugh-Lovell theorem, the estimators then need only the residuals.

    absorber             Start here: `Absorber.residuals` applies the paper's I - P.
    projection           Each period's regression on the basis phi, which is the paper's P.
    entity_slopes        Each entity's regression on the observed factors d.
    normal_equations     The equations that join those two regressions if they do not commute.
    solvers              The choice of a solver for those equations, and the direct solvers.
    conjugate_gradients  The iterative solver.
    leverage             The approximate leverage if the two regressions do not commute.
    group_leverage       How much of a projected variable rests on one group of entities.
    count_sketch         Sums over all pairs of entities, for Satterthwaite's degrees of freedom.
    small_regressions    Linear algebra for many small regressions at once.

Two terms recur. *Scaled* values have been multiplied by the square-root weights, which turns
weighted least squares into ordinary least squares. An `inv_chol`, or inverse Cholesky factor, of a
Gram matrix G is any R with R'GR = I, so that G^-1 = RR'; it need not be triangular. If G is
singular, R has one column for each dimension of its range, and RR' is a generalised inverse. In a
stack `inv_chols`, such an R is padded with columns of zeros.
"""
