"""The diffusion method."""
