"""The law of a duration under constant clocks, in the time domain, where its atoms and kinks have places.

`lives` and `system` state a delay equation, and `births` gives its history at time 0. `sweep` steps it on a
mesh from `grids`, and `periods` leaps to late times. A `record` holds the rate at which durations end, from
which `solution` reads each request. `law` compares ever finer meshes.
"""
