"""The L1 factorization: `factorize`, `Factorization` and `L1PCA`, and below them the solvers."""
