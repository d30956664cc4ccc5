"""The law of a duration under constant clocks, in the time domain, where its atoms and kinks have places.

`unrolling` and `pauses` rewrite clocks until they run one at a time for fixed lengths. `lives` and `system`
then state a delay equation, and `births` gives its history at time 0. `sweep` steps it on `grids`, and
`periods` leaps to late times. A `record` holds the rate at which durations end, and a `remainder` those that
outlast it, from which `solution` reads each request. `law` compares ever finer grids, and lists the `atoms`.
"""
