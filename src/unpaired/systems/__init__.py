"""Simulated systems whose true motion is known."""

from unpaired.systems.gyre import DoubleGyre
from unpaired.systems.particles import brownian_movie, two_colour_images
from unpaired.systems.torus import TorusBlur, TorusJump

__all__ = ["DoubleGyre", "TorusBlur", "TorusJump", "brownian_movie", "two_colour_images"]
