"""Requests on a model that reads `time` go in; answers from its forward equations come out.

`method` is the way in, and `solver` restates each request as one of the `questions`. These are asked along a
`route`, which is the chain with its stops made absorbing, and whose `paths` say what can happen at all. A
`sweep` carries mass through one period and reads the `tallies`.

`timed` answers up to a time, skipping `many_periods`. `long_run` and `passages` rest on the fixed point of
the `period_map`, for which large chains use `krylov`. `ageing` follows a passage whose rates change for ever.
`lengths` asks for the law of a passage, and `stays` follows a stay or a spell by `tagging` it.

`refinement` raises the cut-offs and the accuracy until each `verdict` is given. `left_out` weighs what lies
past the cut-offs, from the `far_levels` of a homogeneous `stand_in`.
"""
