"""Requests on durations go in; exact answers come out, from the process that follows one of them."""
