"""Every route into JAX. As a process, it prints their numbers, and the devices that they used."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import fit

import jidid
from jidid import influence
from jidid.nuisance import jax_learners
from jidid.passes import reweighting


def table():
    """A steep trend shows any loss of precision, and cohort 3's cells fail, which makes NaN."""
    data = jidid.simulate.staggered(1500, periods=4, seed=1)
    data["outcome"] += 20 * data["time"]
    return data.assign(z=np.cos(data["unit"]) + 20 * (data["cohort"] == 3))


def of_fits(**options):
    def listed(result):
        return result.to_frame()[["estimate", "se"]].to_numpy().ravel().tolist()

    data = table()
    result = fit(data, **options)
    learners = {"outcome_model": jidid.MLP(max_steps=50), "treatment_model": jidid.Ridge()}
    two_periods = data.query("cohort in (0, 2) and time <= 2")
    return {
        "fit": listed(result),
        "bootstrap": listed(result.bootstrap(16).aggregate()),
        "bands": [result.aggregate().bands(64, multipliers="mammen").attrs["critical_value"]],
        "check": [result.check_influence()],
        "learners": listed(fit(two_periods, method="dml", folds=2, **learners, **options)),
    }


def of_blocks():
    data = table()[:200]
    x, y, d = (data[name].to_numpy(float) for name in ("x", "outcome", "treatment"))
    block = (influence.mean(np.c_[x, y]) / influence.mean(d)).apply(lambda v: jnp.log(v @ v))
    model = jidid.GLM.fit(x, d, family="logit")
    derivative = influence.gateaux(lambda w: jidid.GLM.fit(x, y, w).coefficients, len(y))
    return {
        "block": [float(block.value), float(block.se)],
        "glm": model.predict(x[:3]).tolist(),
        "gateaux": derivative[0, :3].tolist(),
    }


def watch_devices():
    used = set()

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(*arguments):
            results = function(*arguments)
            arrays = [each for each in jax.tree.leaves(results) if isinstance(each, jax.Array)]
            used.update(device.id for each in arrays for device in each.devices())
            return results

        setattr(owner, name, watched)

    watch(jax.stages.Compiled, "__call__")
    watch(jax_learners, "_train")
    watch(jax_learners, "_tuned_ridge")
    watch(reweighting, "_slopes_on_their_own")
    return used


if __name__ == "__main__":
    warnings.simplefilter("ignore", jidid.JididWarning)
    devices = watch_devices()
    with jax.set_mesh(jax.make_mesh((2,), ("rows",))):
        numbers = of_fits(devices=jax.devices()[1]) | of_blocks()
    print(json.dumps({"numbers": numbers, "devices": sorted(devices)}))
