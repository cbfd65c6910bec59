"""Image files into stacks of frames."""
