import subprocess
import sys

import pytest

from jidid.runtime import threads

FORK = """
import multiprocessing, jax, jidid
def fit():
    data = jidid.simulate.staggered(99)
    return jidid.estimate(data, outcome="outcome", time="time", cohort="cohort")
jax.devices()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(fit).get(60)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.slow
@pytest.mark.guard
def test_a_forked_worker_is_told_to_use_spawn():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert "get_context('spawn')" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(("limit", "cores"), [("150000 100000", 2), ("max 100000", sys.maxsize)])
def test_a_containers_quota_counts(tmp_path, limit, cores):
    (tmp_path / "cpu.max").write_text(limit)
    assert threads._quota(tmp_path) == cores
