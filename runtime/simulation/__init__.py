"""Discrete-event simulation."""
