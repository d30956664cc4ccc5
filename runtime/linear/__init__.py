"""Linear algebra on Markov chains. Nothing here knows about specs."""
