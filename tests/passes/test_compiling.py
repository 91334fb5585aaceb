import jax
from common import fit

import jidid


def test_compiled_shapes_do_not_depend_on_rows_periods_or_a_few_covariates():
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def run(units, periods, covariates):
        compiled.clear()
        data = jidid.simulate.staggered(units, periods=periods)
        fit(data, covariates=covariates, inference="asymptotic", trim=0.987).aggregate().bands()
        return len(compiled)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert 0 < run(700, 14, "x") <= 5
        assert run(60_000, 14, "x") == run(3_000, 15, "x + I(x**2) + np.sin(x)") == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_no_global_setting_is_changed(panel):
    fit(panel)
    assert not jax.config.jax_enable_x64
