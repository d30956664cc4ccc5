"""The method of fitted phases as the planner sees it."""

from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import ONE
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.method import StateSpaceMethod
from sojourn.runtime.measures import answering
from sojourn.runtime.method import Offer, Solution, Task
from sojourn.runtime.options import MethodKind, Options

_TYPICAL_SECONDS = 2.0
"""For two clocks beside a queue. It is added to the offer of listing the states, so that goes first."""
_PATIENCE = 8.0
"""The first answers come in a tenth of this, and each further digit costs several times the last."""


class AgesMethod:
    """General clocks that overlap, with their ages carried by ever more phases."""

    name = "fitting phases to the clocks"
    kind: MethodKind = "exact"

    def assess(self, instance: Instance, query: Query, options: Options) -> Offer | None:
        """Only the states can show whether the clocks do overlap, and how many of them."""
        events = [instance.flat.events[position] for position in general_events(instance)]
        has_copies = any(event.clock and event.clock.copies is not ONE for event in events)
        if not (len(events) > 1 or has_copies):
            return None
        listing = StateSpaceMethod().assess(instance, query, options)
        if not isinstance(listing, Offer):
            return None
        return Offer(listing.seconds + _TYPICAL_SECONDS, "general clocks may run together", _PATIENCE)

    def solve(self, task: Task) -> Solution:
        """It gives no answer at all where it has nothing to add to the refusal of listing the states."""
        from sojourn.runtime.exact.ages.sketch import sketch_of
        from sojourn.runtime.exact.ages.solver import Ages

        sketch = sketch_of(task.instance, general_events(task.instance), task.options)
        if sketch is None:
            return Solution(task.by_point({}))
        ages = Ages(sketch, task.options)
        answers = answering.answer(ages, task.queries)
        refusals = [each for each in answers.values() if isinstance(each, NotCovered)]
        if len(refusals) == len(answers):
            raise refusals[0]
        return Solution(task.by_point(answers), ages.states)


def general_events(instance: Instance) -> list[int]:
    """The positions of the events whose times have no phases."""
    return [event for event, law in instance.laws.items() if not (law.phases or isinstance(law, Exponential))]
