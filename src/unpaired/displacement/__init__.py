"""Parametric and displacement models, diffusion and colocalization."""
