"""A package, so that benchmarks/diffusion.py does not hide it."""
