"""Where matrices, checkpoints and results are kept."""
