"""Syntax trees to checked models, and models to generators, drift and variance, code and exports."""
