"""Which definition belongs to which measure function."""

from typing import assert_never

from sojourn.compiler.ir.measures import Query, QueryKind
from sojourn.runtime.measures.functions import mean, passage, sums, variance
from sojourn.runtime.measures.quantities import Definition


def definition_of(query: Query, is_sampled: bool) -> Definition:
    """The type checker demands a case for each kind."""
    kind = query.kind
    if query.of_duration:
        return _of_duration(kind, is_sampled)
    match kind:
        case "mean":
            return mean.mean
        case "var":
            return variance.variance
        case "quantile":
            from sojourn.runtime.measures.functions import quantile

            return quantile.quantile
        case "density":
            raise ValueError("only a duration has a density")
        case "freq":
            return sums.frequency
        case "count" | "total":
            return sums.total
        case "reach":
            return passage.reach
        case "survive":
            return passage.survive
        case "slope":
            raise ValueError("a slope is taken of a whole solution, so no single method is asked for one")
        case _:
            assert_never(kind)


def _of_duration(kind: QueryKind, is_sampled: bool) -> Definition:
    from sojourn.runtime.measures.functions import duration_quantile, durations, sampled_durations

    match kind:
        case "mean":
            return sampled_durations.mean if is_sampled else durations.mean
        case "var":
            return sampled_durations.variance if is_sampled else durations.variance
        case "quantile":
            return sampled_durations.quantile if is_sampled else duration_quantile.quantile
        case "density":
            return sampled_durations.density if is_sampled else durations.density
        case "freq" | "count" | "total" | "reach" | "survive" | "slope":
            raise ValueError(f"`{kind}` takes no duration")
        case _:
            assert_never(kind)
