"""Solvers, simulation, measures and studies."""
