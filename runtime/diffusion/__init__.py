"""A model with one state variable goes in; its measures as a diffusion come out.

The process is dX = a(X) dt + sqrt(b(X)) dW, with drift a and variance b. Its *pull* is 2a/b, and its
*potential* U is the integral of the pull. The folders import one way:

- `panels`: a mesh on which a and b are polynomials, and quadrature on it and past its ends.
- `scale_speed`: the long run and passages with no deadline, which have closed forms in U.
- `transient`: measures at a time, by inverting their Laplace transforms.
- `meshes`: what requests share of those.
- `durations`: the law of a passage.
- `solver`: which of those answers a request.

A *side* is 0 for the low end of an interval and 1 for the high end, so `array[-side]` is an array's entry at
that end. An *e-fold* is a factor of e: most sizes are kept as logarithms.
"""
