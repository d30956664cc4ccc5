"""A second implementation of docs/language.md, for small models, in ball arithmetic.

`syntax` holds a model and prints it, `interpreter` lists its states and moves, `long_run` and `transient`
solve that graph, and `measures` reads values from the solutions. A model that reads `time` or has slots
becomes a sequence of `legs` in `timelines`, and `walks` reads its values.
"""
