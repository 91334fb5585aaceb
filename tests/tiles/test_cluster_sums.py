import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jidid.tiles.cluster_sums import Runs


@given(st.integers(1, 4), st.sampled_from([0.0, 0.005, 0.05, 0.5, 0.99]), st.integers(0, 999))
def test_sums_by_cluster_equal_a_plain_count(tiles, chance_of_a_change, seed):
    rng = np.random.default_rng(seed)
    cluster = 3 * (rng.random(tiles * 128) < chance_of_a_change).cumsum().reshape(tiles, 128)
    values = rng.normal(size=(tiles, 2, 128))
    runs = Runs(cluster)
    np.testing.assert_array_equal(runs.clusters, np.unique(cluster))
    expected = [np.bincount(cluster.ravel(), values[:, at].ravel()) for at in range(2)]
    np.testing.assert_allclose(runs.sums(values), np.array(expected)[:, runs.clusters], atol=1e-12)
