"""The processes of runtime/test_hardware.py. Each prints one line of JSON."""

import json
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from common import fit, relabelled, solution_of, states

import jidid

warnings.simplefilter("ignore")
DATA = jidid.simulate.staggered(9_000, periods=3)
STATES = states({2: 1, 3: 3, 0: 6}, periods=3, people=50)


def few_clusters(data, **options):
    result = fit(data, covariates=["x"], cluster="state", **options)
    left_out = result.leave_one_out().to_frame().sort_values("cluster")
    return numbers(result, result.aggregate()) + [[each] * 3 for each in left_out["estimate"]]


def referee(data):
    data = data.assign(holes=data["outcome"].where(data["unit"] % 7 > 0))
    fits = fit(data, outcome=["outcome", "holes"], covariates=["x"], cluster="state")
    own = fits["holes"]
    shared = fits.aggregate("pooled").vcov().iloc[0, 1]
    return [*numbers(own.twfe(), own.heterogeneity("x")), [shared] * 3]


def histories(data):
    """The odd states lack period 2, which their process must not take for no gap."""
    data = data[(data["state"] % 2 == 0) | (data["time"] != 2)]
    outcome = "lag(outcome).fillna(0) + cumulative(treatment).fillna(0)"
    return numbers(fit(data, outcome=outcome, covariates=["x"], cluster="state"))


def numbers(*results):
    return np.concatenate([each.to_frame()[["estimate", "se", "df"]] for each in results]).tolist()


def devices():
    one, four = (fit(DATA, covariates=["x"], devices=count) for count in (1, 4))
    slabs = solution_of(four).splits[0].scheduler.lines
    found = {"devices used": len({slab.arrays.values.device for slab in slabs})}
    return found | {
        "one": numbers(one, one.bootstrap(32)) + few_clusters(STATES),
        "four": numbers(four, four.bootstrap(32)) + few_clusters(STATES, devices=4),
    }


def start_on_loopback(port, rank):
    """Gloo would otherwise listen on whatever address the host's name has."""
    from jax._src.lib import _jax

    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = lambda **options: make(**options, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)


def hosts(port, rank):
    rank = int(rank)
    start_on_loopback(port, rank)
    # Only process 1 has cohort 3, and only process 0 has the category "a".
    host = ((DATA["cohort"] == 3) | (DATA["unit"] % 3 == 0)).astype(int)
    data = DATA.assign(name=np.where((host == 0) & (DATA["unit"] % 5 == 0), "a", "b"), w=1.0)
    own, options = data[host == rank], {"covariates": ["x", "name"], "weights": "w"}
    found = {}
    quarters = pd.period_range("2020", periods=4, freq="QM"[rank])
    spoilt = {
        "bad weight": (own.assign(w=-1.0) if rank else own, {}),
        "split unit": (data[data["time"] % 2 == rank], {}),
        "same rows": (data, {"unit": None}),
        "other steps": (relabelled(own, quarters), {}),
        "other types": (own.assign(name=1) if rank else own, {}),
    }
    for name, (table, more) in spoilt.items():
        try:
            fit(table, **options, **more)
        except jidid.InputError as error:
            found[name] = str(error)
    result = fit(own, **options)
    found["together"] = numbers(result, result.aggregate())
    found["together"] += few_clusters(STATES[STATES["state"] % 2 == rank])
    found["together"] += referee(STATES[STATES["state"] % 2 == rank])
    found["together"] += histories(STATES[STATES["state"] % 2 == rank])
    jax.distributed.shutdown()
    result = fit(data, **options)
    alone = numbers(result, result.aggregate()) + few_clusters(STATES) + referee(STATES)
    return found | {"alone": alone + histories(STATES)}


if __name__ == "__main__":
    print(json.dumps({"devices": devices, "hosts": hosts}[sys.argv[1]](*sys.argv[2:])))
