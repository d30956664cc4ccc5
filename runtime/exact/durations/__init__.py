"""Requests on durations go in; exact answers come out, from the process that follows one of them.

`solver` is the way in, and `settling` judges the answers of successive `rounds`. Their cut-offs come from
`passage`, or for a stay or a spell from `long_run`, which aims by a `profile` and has `trips` bound what is
left out. `pace` keeps them within the limits, and `power_tails` plans for Pareto times. Each round is
a `problem` on a finite process, for `phase_type` (with `births` and `absorbing`), for `discrete` if time
passes in slots, or for `regenerative` if a general clock runs.
"""
