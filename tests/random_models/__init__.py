"""Seeded random models, each with true values from a method that shares no code with Sojourn.

    PYTHONPATH=tests python -m random_models FIRST_SEED COUNT [--jobs N] [--family NAME] [--method simulate]

`families` draws the models. `reference` gives a drawn model its meaning, in ball arithmetic, so that each
truth carries its own accuracy. `judging` is the only module that imports Sojourn.
"""
