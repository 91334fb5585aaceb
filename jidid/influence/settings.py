"""JAX's settings, held at known values while jidid computes.

They are set for one thread and one block, so the user's own code never sees them. A worker thread
inherits nothing, so the block belongs where JAX is called.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import jax
from jax._src import config as jax_config


def _options(**values: Any) -> list[tuple[Any, Any]]:
    """The options that this version of JAX has, each with the value that it is held at."""
    # Some options have no public context manager.
    every = getattr(jax_config, "config_states", {})
    found = [(every.get(f"jax_{name}", getattr(jax, name, None)), name) for name in values]
    return [(option, values[name]) for option, name in found if option is not None]


_ARITHMETIC = _options(
    enable_x64=True,
    # Unlike the default, a named precision also binds the derivatives that a caller takes later.
    default_matmul_precision="highest",
    numpy_rank_promotion="allow",
    numpy_dtype_promotion="standard",
    # Concrete values travel as NumPy's arrays, so every call is a transfer.
    transfer_guard_host_to_device="allow",
    transfer_guard_device_to_device="allow",
    transfer_guard_device_to_host="allow",
)
_DRAWS = _options(
    default_prng_impl="threefry2x32",
    threefry_partitionable=True,
    random_seed_offset=0,
    legacy_prng_key="allow",
    legacy_random_uniform=True,
    random_normal_mode="low",
)
_COMPILING = _options(
    optimization_level="UNKNOWN",
    exec_time_optimization_effort=0.0,
    # The fingerprint of a formula finds its derivative rules by their usual names.
    custom_jvp3=False,
    custom_vjp3=False,
)
# Kernels are always compiled, a trial run keeps its tracers, and NaN marks a fit that failed.
_DEBUGGING = _options(
    disable_jit=False,
    debug_nans=False,
    debug_infs=False,
    check_tracer_leaks=False,
    debug_key_reuse=False,
    check_static_indices=False,
    no_tracing=False,
    no_execution=False,
    error_checking_behavior_nan="ignore",
    error_checking_behavior_divide="ignore",
    error_checking_behavior_oob="ignore",
)

# XLA_FLAGS can turn on fast math, which assumes that no number is NaN or infinite.
EXACT_MATH: dict[str, str | bool] = {"xla_cpu_enable_fast_math": False}
# A CPU's compiler drops barriers before it fuses loops. Our kernels need them for that very step.
KEEP_BARRIERS: dict[str, str | bool] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# On a GPU, XLA would otherwise time several algorithms, and might choose another in the next run.
# Its own matrix products fail to compile for some of our shapes, so cuBLAS does them all.
SAME_DIGITS: dict[str, str | bool] = {
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_enable_triton_gemm": False,
}


def _hold(stack: ExitStack, options: list[tuple[Any, Any]]) -> None:
    for option, value in options:
        if getattr(option, "value", NotImplemented) != value:
            stack.enter_context(option(value))


@contextmanager
def float64() -> Iterator[None]:
    """Double precision and NumPy's promotion rules. A user's function can still be debugged."""
    with ExitStack() as stack:
        _hold(stack, _ARITHMETIC)
        yield


@contextmanager
def checked_indices() -> Iterator[None]:
    """An index beyond an array's end is an error. JAX would otherwise read the last entry."""
    with ExitStack() as stack:
        _hold(stack, _options(check_static_indices=True))
        yield


@contextmanager
def own_settings(device: Any = None) -> Iterator[None]:
    """Everything that jidid's compiled code relies on, and the device to run it on."""
    with ExitStack() as stack:
        for options in (_ARITHMETIC, _DRAWS, _COMPILING, _DEBUGGING):
            _hold(stack, options)
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # inside a user's transformation, the mesh must stay
                stack.enter_context(jax.set_mesh(None))
        if device is not None:
            stack.enter_context(jax.default_device(device))
        yield
