"""The window sampler and its estimators, which every free energy uses."""
