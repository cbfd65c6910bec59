"""Laws of a step. Each is a mixture of Gaussians: variances on one axis, and their weights."""
