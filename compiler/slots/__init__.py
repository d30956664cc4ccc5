"""A model in discrete time goes in; one in continuous time that moves through the same states comes out.

`slotted` is the way in. `turns` writes a slot out as a chain of instant events, with the terms of `chances`,
and `counter` says how far the slots must be counted for the sake of `time`. `clipping` cuts a queue off
so that its jobs are cheap to follow.
"""
