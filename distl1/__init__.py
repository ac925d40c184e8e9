"""Robust low-rank factorization of matrices with outliers and gaps, beyond memory."""
