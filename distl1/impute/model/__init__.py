"""The model behind `fill`: learned on a sample of lines, then applied to all, a block at a time.

Here a matrix is lines x features. The lines are samples, time steps or pixels: as a rule the long
side. `model` has the chain of stages that fills a block, and `learning` how that chain is found.
"""
