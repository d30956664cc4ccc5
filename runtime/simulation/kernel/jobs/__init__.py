"""Kernels that follow the jobs in a model's queues, and time its durations.

`queues` works out which places a firing empties and fills. Each use of a queue keeps one of the `lists`: the
`owners` for the clocks that belong to jobs, and the `watches` for the durations that are under way. Those
that end are counted by `lengths`, and for a quantile in one of the `sketches`. `following` joins the parts
into the `follower` that the engine calls.
"""
