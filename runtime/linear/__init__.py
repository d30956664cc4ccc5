"""A Markov chain's rates go in; its distributions and rewards come out, each with an error.

Nothing here knows about specs. Q is the generator, and distributions are row vectors.

- `stationary` solves pi Q = 0, and reduces long runs and passages to that. It chooses between `gth`, which
  eliminates states, and `iterative`.
- `transient` finds p(t) = p(0) exp(Q t) and its integral.
- `forward` does the same where Q varies with time.

Stewart (1994) is the textbook for all of them.
"""
