"""The arguments that a function of the language takes."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Signature:
    """The names of a function's arguments. The required ones go in order or by name."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    """These go by name only, but for the first `optional_in_order` of them."""
    optional_in_order: int = field(default=0, kw_only=True)

    @property
    def in_order(self) -> tuple[str, ...]:
        """The arguments that may be given without their names."""
        return self.required + self.optional[: self.optional_in_order]


def signatures(**forms: str) -> dict[str, Signature]:
    """Signatures by name, from forms such as "x p | at": required arguments, then optional ones."""
    return {
        name: Signature(*(tuple(part.split()) for part in form.split("|"))) for name, form in forms.items()
    }
