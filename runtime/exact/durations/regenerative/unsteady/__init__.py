"""The transform of a duration under general clocks that pause or change speed.

The moves within a life then depend on the transform's argument, so they cannot be tabled once for all.
`kernel` is the way in. It takes each life through the dense `blocks` of those moves, whose integrals over the
clock's time are in `exponentials`. `origins` follows the model's own lives up to the births in them.
Before all that, `lumping` keeps the blocks small.
"""
