import contextlib
import os
from pathlib import Path

import pytest
import torch

with contextlib.suppress(ImportError):  # The tests in gpu/ do without it.
    from hypothesis import Phase, settings

    # Shrinking a failure would solve problems for minutes.
    PHASES = Phase.explicit, Phase.generate
    settings.register_profile(
        "quick", derandomize=True, deadline=None, max_examples=25, database=None, phases=PHASES
    )
    settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared_data():
    """The folder with the public data sets levin09, set12 and pngsuite, which the project does not ship."""
    folder = Path(os.environ.get("QNFBS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set QNFBS_TEST_DATA to a folder with levin09, set12 and pngsuite")
    return folder
