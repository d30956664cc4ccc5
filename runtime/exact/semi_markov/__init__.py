"""A process whose general clocks start together goes in; its measures come out, by Markov renewal theory.

An *episode* lasts from a step after which no clock has any progress to the next such step, and begins in an
*entry*. All the clocks that run in it have its age. `episodes` checks that, and lists the steps that can be
taken, given the `timers`. `occupation` solves for the chances of the nodes at each age, on a `mesh`. From
those, `embedded` makes the chain of the entries, which serves the long run and passages. `kernel` keeps the
ages, for the Markov renewal equation of `renewal`. That gives `transient` its measures at a time, and
`durations` their distributions.
"""
