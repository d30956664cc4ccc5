"""A chain whose rates vary, a start, rewards and times go in; the rewards at those times come out.

The row vector p of chances obeys the forward equation p' = p Q(t), over one stretch in which Q is smooth.

    course.py       what is found, and what its errors mean
    solver.py       the way in: it marches through the stretch, and adds the steps up in record.py
    system.py       the edges and rewards over one list of factors
    pieces.py       the factors over one step, as polynomials; ends.py deals with those that are infinite

A `step` is of one of three kinds:

    series.py       explicit, on the nodes of support.py, by the kernel of terms.py and relay.py,
                    for which layout.py and bands.py arrange them
    radau.py        implicit, with the equations of stages.py and resolvents.py
    constant.py     by squaring, if nothing varies and the chain is small
"""
