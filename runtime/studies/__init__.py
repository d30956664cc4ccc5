"""Sweeps, optimal designs, sensitivities and published tables."""
