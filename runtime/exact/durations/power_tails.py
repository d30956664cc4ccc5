"""Stays and spells beside a time with a power tail, for which `long_lives` plans the stand-ins.

Where the moves repeat, a duration's moment of order k grows like the kth power of the level. So a stand-in
with k + 1 moments of the tail serves it, as it serves a reward of that degree.
"""

from dataclasses import replace

from sojourn.compiler.ir.terms import apply
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.durations import levels
from sojourn.runtime.exact.durations.levels import Level
from sojourn.runtime.exact.unbounded.long_lives import Plan, plan_for
from sojourn.runtime.measures.requests import BoundDuration

_DEGREES = (2, 1)
"""For a variance if the tail allows it, and otherwise for a mean."""


def planned(chain: TruncatedChain, bound: BoundDuration) -> Plan:
    """Also moves the chain to the cut-offs from which the plan holds. Declines if there is none."""
    request = levels.as_request(chain, bound)
    assert request.x
    for degree in _DEGREES:
        powers = [Level.of(chain, v)._replace(height=1).past(degree).term for v in chain.cuts]
        # The duration's own comparisons stay in the term, so that each stand-in starts past them.
        x = replace(request.x, term=apply("add", request.x.term, *powers))
        plan, start = plan_for(chain, request._replace(x=x))
        if not plan.lacks_a_moment:
            chain.recut(start)
            return plan
    raise NotCovered.at(bound.duration.span, "a time has no variance, so no cut-off can hold this duration")
