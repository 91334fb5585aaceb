import jax
from common import fit

import jidid


def test_compiled_shapes_do_not_depend_on_the_rows():
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def run(units):
        compiled.clear()
        fit(
            jidid.simulate.staggered(units, periods=6), covariates=["x"], inference="asymptotic"
        ).aggregate().bands()
        return len(compiled)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert 0 < run(700) <= 5
        assert run(120_000) == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_no_global_setting_is_changed(panel):
    fit(panel)
    assert not jax.config.jax_enable_x64
