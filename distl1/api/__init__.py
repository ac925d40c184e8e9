"""`factorize` and `Factorization`: check the input, run a method, hand back a result."""
