"""General clocks that run together but start apart. A model goes in; answers with measured errors come out.

Each general time is replaced by a few phases with signed rates, from `fits`. The model is then solved like a
Markov chain, again and again with more phases, and `convergence` reads the error from those answers.

1. `sketch` lists the states with one phase for each time, and declines what fits cannot settle.
2. `ladder` chooses the orders of the fits, and makes a `stage` for each choice.
3. A stage is solved by `elimination`, with `levels` for a QBD and `evolution` at a time.
   A duration is outlined by `durations`, and its law in a stage is a `lifetime`.
4. `solver` climbs the ladder while that is worth its cost. `method` is what the planner sees.
"""
