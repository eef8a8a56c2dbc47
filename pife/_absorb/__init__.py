"""The part of a model whose factors or loadings are observed, and its removal."""
