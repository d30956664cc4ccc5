"""A process and a duration go in; out comes the absorbing process whose lifetime is that duration.

`followed` describes the result.
"""
