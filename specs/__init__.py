"""The bundled specs: one folder of papers and one of textbook models."""

from pathlib import Path

STARTER = "repair_shop"
"""What `sojourn new` starts from."""


def bundled() -> dict[str, Path]:
    """Every bundled spec's file, by name; the papers come first."""
    here = Path(__file__).parent
    return {
        path.stem: path for shelf in ("papers", "library") for path in sorted((here / shelf).glob("*.sj"))
    }
