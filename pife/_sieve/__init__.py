"""The sieve basis phi(z), whose span approximates the loadings as functions of characteristics z.

Its modules are:

    terms     Start here: `Sieve` turns the terms of ``loadings(~ ...)`` into the functions phi.
    families  The functions of one characteristic: B-splines, polynomials, Fourier and Haar.
    basis     `Basis`, the matrix Phi of phi(z_i) at the sample's entities, dense or sparse.
"""
