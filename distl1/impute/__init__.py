"""Gap filling: `fill` and `L1Imputer`, and below them the stages of the model."""
