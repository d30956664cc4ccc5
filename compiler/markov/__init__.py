"""From a model with parameter values to the Markov process on its reachable states."""
