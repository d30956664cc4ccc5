"""Queries on a model in discrete time go in; exact answers come out.

With P for the matrix of one slot, the chain with the generator P - I has the same long run, the same chances
of absorption and the same mean totals. So `solver` leaves those to the exact method for continuous time, with
its cut-offs and its QBDs. What is asked at a time needs `powers` of P, which are found by `stepping` and by
`extrapolation` from its steps, or by squaring. `method` is what the planner sees.
"""
