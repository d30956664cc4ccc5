"""A process and a duration go in; out comes the absorbing process whose lifetime is that duration.

`follow` is the way in, and `followed` describes the result. All stages read the `setting`.

A *site* is a state of the model, settled or not. A *pool* is the clocks that one event runs for several jobs,
its *holders*, kept only as a count in each phase. A *trail* is the graph along which a duration is followed.

1. For a stay, `projection` finds by `comparison` what a job can ignore, and `roster` numbers what remains.
2. `stays`, with the chances of `places`, or `conditions` builds the `trail` and sums out its instants.
3. `lumping` merges its nodes, comparing them with `rows`, and drops the clocks that do not matter.
4. `clocks` writes the phases of the others in.
"""
