import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

# Tests run side by side, one to a core. The variable reaches libraries that load later.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's files."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CMB_TEST_DATA", default))
    if not (folder / "wmap7_v.toml").exists():
        pytest.skip("the public WMAP and HEALPix files are absent; set CMB_TEST_DATA")
    return folder
