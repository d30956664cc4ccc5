import os
import tempfile
from pathlib import Path

# Set before NumPy loads: test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("SOJOURN_CACHE", str(Path(tempfile.gettempdir()) / "sojourn-test-cache"))

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from sojourn.cli import run  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


class Ran:
    def __init__(self, status, captured):
        self.status, self.out, self.err = status, captured.out, captured.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder. `spec=` is first saved there as m.sj."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, spec=None):
        if spec is not None:
            Path("m.sj").write_text(spec, encoding="utf-8")
        return Ran(run([str(each) for each in arguments]), capsys.readouterr())

    return call
