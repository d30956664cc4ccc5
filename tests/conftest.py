import os
import tempfile
from pathlib import Path

# Set before NumPy loads: test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("SOJOURN_CACHE", str(Path(tempfile.gettempdir()) / "sojourn-test-cache"))

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from sojourn.cli import run  # noqa: E402
from sojourn.compiler.jit import tiers  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

FORCED_TIERS = [tier.value for tier in tiers.Tier if tier is not tiers.Tier.AUTO]
IN_EVERY_TIER = {
    "test_ragged_skylines_against_a_dense_solution",
    "test_wide_fronts_and_an_unlikely_start",
    "test_tiny_transient_probabilities",
    "test_finite_queue_with_constant_service",
    "test_matrix_geometric_measures",
    "test_the_newest_copy_is_the_one_that_goes",
    "test_a_rare_outcome_at_the_start",
}
"""Tests of the solvers and the simulator that are small enough to interpret. Each runs once in each tier."""
IN_BOTH_BUILDS = {"test_stationary_solvers_on_one_chain", "test_transient_solvers_on_one_chain"}
"""These are too large to interpret, and run once compiled and once checked."""
LONG = {
    "test_a_density_just_before_a_switch",
    "test_simulated_hazards",
    "test_panels_leave_the_law_of_a_firing_alone",
    "test_jobs_wait_for_the_shift",
    "test_unlimited_servers_with_a_general_time",
    "test_a_rare_event_in_a_brief_window_is_not_missed",
    "test_a_path_that_cannot_reach_its_target_ends",
    "test_a_pole_with_no_integral_is_refused",
    "test_a_clock_comes_before_the_switch_and_keeps_its_phase",
    "test_a_timeout_fires_only_in_long_gaps",
    "test_intervals_cover",
    "test_bundled_specs_by_both_methods",
    "test_random_specs",
    "test_exact_and_simulated_tails_agree",
    "test_the_exact_method_and_the_simulator_agree_in_every_tier",
    "test_a_simulated_wait_has_intervals",
    "test_requested_precision_and_the_cap",
    "test_a_simulated_optimum_knows_its_digits",
    "test_a_simulated_quantile_as_a_constraint",
    "test_batch_queue_transform",
    "test_dask_also_when_a_worker_is_stopped",
}
"""These run only with `--long`, which keeps the others near five minutes."""


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the longest tests too")
    parser.addoption(
        "--kernels",
        choices=[tier.value for tier in tiers.Tier],
        help=f"run every test with {tiers.VARIABLE} set to this",
    )


def pytest_configure(config):
    if chosen := config.getoption("--kernels"):
        os.environ[tiers.VARIABLE] = chosen


def pytest_runtest_setup(item):
    if item.originalname in LONG and not item.config.getoption("--long"):
        pytest.skip("a long test, which --long runs")


def pytest_generate_tests(metafunc):
    if tiers.chosen_tier() is not tiers.Tier.AUTO:
        return
    if metafunc.function.__name__ in IN_EVERY_TIER:
        metafunc.parametrize("kernel_tier", FORCED_TIERS, indirect=True)
    elif metafunc.function.__name__ in IN_BOTH_BUILDS:
        metafunc.parametrize("kernel_tier", ["compiled", "checked"], indirect=True)


@pytest.fixture(autouse=True)
def kernel_tier(request, monkeypatch):
    """Forces the tier of a test that is named above, and leaves the others alone."""
    if hasattr(request, "param"):
        monkeypatch.setenv(tiers.VARIABLE, request.param)


class Ran:
    """The exit status and the output of one command."""

    def __init__(self, status, captured):
        self.status = status
        self.out = captured.out
        self.err = captured.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder. `spec=` is first saved there as m.sj."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, spec=None):
        if spec is not None:
            Path("m.sj").write_text(spec, encoding="utf-8")
        return Ran(run([str(each) for each in arguments]), capsys.readouterr())

    return call
