"""Queues and durations, on the Python side of the kernels in `kernel/jobs`.

`plan` lays out what an experiment follows, and a `roster` gives one run its lists and reads what it counted.
`shapes` knows a request as a function of the length; `histograms` and `density` make estimates of the counts.
"""
