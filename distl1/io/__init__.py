"""Other formats in and out: the description of an input, the readers and the writers."""
