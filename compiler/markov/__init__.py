"""A model with parameter values goes in; the Markov process on its reachable states comes out.

1. `exploration` lists the states and steps. `listing` runs the kernels of `search` over a `store`, while
   `lookout` foresees their cost, with a bound from `sizing` and its `walks`. `races` says whether the
   clocks would let a path meet a fault that is found.
2. `vanishing` sums out the states that instant events leave at once, by `passing`.
3. `phases` writes clocks' `copies` into the nodes, and `process` holds the result; `generator` exports it.

`jobs` refines the steps before step 2, where clocks belong to the jobs of a queue.
`following` turns a process into that of one duration.

`graph` and `connectivity` serve them all. `steps`, `frozen`, `stages` and `pouring` describe the process past
a cut-off, for the methods that must account for what lies there.
"""
