"""A state space and its queues go in; out come its firings, with the clocks that belong to jobs.

`queues` says what each firing does to a queue. Where clocks belong to its jobs, `owners` and `lines` refine
the `firings`. `far_owners` says what becomes of those clocks past a cut-off.
"""
