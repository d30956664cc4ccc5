"""A model that reads `time` goes in; the coefficients of its forward equations come out, stretch by stretch.

`stretches` holds the result.
"""
