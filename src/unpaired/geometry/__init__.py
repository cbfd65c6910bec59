"""Spaces, anchors and entropic kernels."""
