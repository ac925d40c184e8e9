"""Where results, checkpoints and copies of a matrix are kept."""
