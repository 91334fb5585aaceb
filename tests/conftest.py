import os

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from quick_compiling import known_flags

from jidid import enable_compilation_cache, simulate

matplotlib.use("Agg")
os.environ.pop("JIDID_NO_CACHE", None)
settings.register_profile(
    "quick",
    max_examples=8,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    # Workers and subprocesses inherit the flags. `XLA_FLAGS= pytest` tests optimised kernels.
    if config.getoption("markexpr") in ("not slow", "guard") and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = known_flags()


@pytest.fixture(scope="session", autouse=True)
def _workers_share_compiled_kernels(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["JIDID_CACHE_DIR"] = str(shared / "kernels")
    # A folder that outlives the run spares the next one most of its compiling.
    enable_compilation_cache(os.environ.get("JIDID_TEST_CACHE") or shared / "xla")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def _with_extras(data):
    rng = np.random.default_rng(1)
    per_unit = {
        "z": rng.standard_normal,
        "w": lambda n: rng.uniform(0.5, 2, n),
        "state": lambda n: rng.integers(40, size=n),
        "fold": lambda n: rng.integers(3, size=n),
    }
    units = data["unit"].to_numpy()
    data = data.assign(**{name: draw(units.max() + 1)[units] for name, draw in per_unit.items()})
    data["count"] = rng.poisson(np.exp(0.3 * data["x"] + 0.5 * data["treatment"]))
    return data


@pytest.fixture(scope="session")
def _tables():
    options = {"periods": 4, "shift": 2.0, "group": True}
    return {
        "panel": _with_extras(simulate.staggered(1500, seed=1, **options)),
        "cross": _with_extras(simulate.staggered(6000, seed=2, panel=False, **options)),
    }


@pytest.fixture
def panel(_tables):
    return _tables["panel"].copy()


@pytest.fixture
def cross(_tables):
    return _tables["cross"].copy()


@pytest.fixture(params=["panel", "cross"])
def design(request, _tables):
    """A table, and the options that say which design it has."""
    return _tables[request.param].copy(), {"unit": "unit" if request.param == "panel" else None}


@pytest.fixture
def streamed(tmp_path, monkeypatch):
    """Writes a table as Parquet that is too long for one batch, and gives its path."""
    monkeypatch.setattr("jidid.reading.parquet.BATCH_ROWS", 1_101)

    def write(data, name="streamed.parquet"):
        assert len(data) > 2 * 1_101
        data.to_parquet(tmp_path / name)
        return tmp_path / name

    return write
