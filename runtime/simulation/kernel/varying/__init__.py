"""Kernels for models and measures that read `time`. They take no fixed step.

A *moment* is a time at which a switch changes (see codegen/enclosures.py), or the period ends. `moments`
finds the next. Up to there `thinning` bounds the rates, and `panels` integrates the speeds and rewards, from
which `stays` chooses how a stay ends. `periods` passes many uneventful periods at once. `course` holds what
they share, and `engine` is their loop.
"""
