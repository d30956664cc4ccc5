"""A model that reads `time` goes in; the coefficients of its forward equations come out, stretch by stretch.

1. `schedule` cuts time into pieces. `switches` says where, from the `roots` of `smooth` terms in each of the
   `classes` of states, which `enclosures` isolate. `eventual` drops branches that time has left behind, and
   `repeats` finds a period that is not declared.
2. `skeleton` writes a model without `time` that has the nodes and edges of all pieces. `building` explores
   it, and `chain` takes the result apart.
3. `weighing` puts the rates on the edges, as weights times `factors`. `drift` does so for chances that do not
   separate, and `rewards` for the terms of measures.

`process` holds the result, as `stretches`. `checking` only looks for faults.
"""
