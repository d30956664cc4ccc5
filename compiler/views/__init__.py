"""A model with slots, or one that reads `time`, goes in; one that can be listed and shown comes out.

`in_slots` makes it for the first kind, and `slot_paths` reads the chance of a slot back as a formula. `tour`
makes it for the second.
"""
