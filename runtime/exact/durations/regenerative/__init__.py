"""A duration under general clocks goes in; its moments and its distribution come out.

`law` is the way in. `births` finds the long-run rates at which lives and durations begin. Where each clock
keeps one speed, `steps` replaces its lives by tables over the points of `panels`, from the moves of
`course` and the first, partial life of `residual`. From those tables, `sums` gives moments, and `transform`
the samples that `line` and `inversion` turn into tails. `marks` gives moments under any speeds and pauses,
and `constant/` the distribution under constant clocks.
"""
