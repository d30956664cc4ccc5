"""A limit on CPU time, so that a busy machine gives the same tally."""

import contextlib
import signal


class OutOfTime(BaseException):
    """Not an Exception, so that no handler inside the solver takes it."""


def _out_of_time(*_):
    raise OutOfTime


@contextlib.contextmanager
def cpu_limit(seconds):
    signal.signal(signal.SIGPROF, _out_of_time)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
