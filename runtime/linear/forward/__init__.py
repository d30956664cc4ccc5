"""A chain whose rates vary, a start, rewards and times go in; the rewards at those times come out.

The row vector p of chances obeys the forward equation p' = p Q(t), over one stretch in which Q is smooth.
`course` states what is found and what its errors mean, and `solver` finds it.
"""
