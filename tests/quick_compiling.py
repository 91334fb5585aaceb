"""XLA's flags for the quick tests, whose tables are so small that compiling is most of the work.

They skip optimisations and keep the arithmetic. The slow tests run without them, as users do.
"""

import os
import subprocess
import sys

_UNOPTIMISED = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
# It compiles sooner still, but the newest XLA no longer has it.
_OLDER_EMITTERS = ["--xla_cpu_use_fusion_emitters=false"]


def known_flags():
    """XLA ends a process that gives it an unknown flag, so another process tries them first."""
    probe = [sys.executable, "-c", "import jax; jax.jit(abs)(1)"]
    for flags in map(" ".join, (_UNOPTIMISED + _OLDER_EMITTERS, _UNOPTIMISED)):
        tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
        if tried.returncode == 0:
            return flags
    return ""
