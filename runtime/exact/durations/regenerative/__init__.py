"""A duration under general clocks goes in; its moments and its distribution come out.

`law` is the way in. `births` finds the long-run rates at which lives and durations begin. Where each clock
keeps one speed, `steps` replaces its lives by tables over the points of `panels`, from the moves of
`course` and the first, partial life of `residual`. From those tables, `sums` gives moments, and `transform`
the samples that `line` and `inversion` turn into tails. Under speeds and pauses, `marks` gives moments
and `unsteady/` the transform's kernel. `fixed` lists the atoms among times that vary, and `constant/` gives
the distribution under constant clocks alone.
"""
