"""Compile every kernel for an NVIDIA A100, on a Linux machine that needs no GPU.

    pip install --no-deps jax-cuda12-plugin==VERSION jax-cuda12-pjrt==VERSION nvidia-cuda-nvcc-cu12
    python scripts/gpu/compile_for_a100.py

VERSION is JAX's own. The kernels are those that some studies call for under a GPU's sizes of work.
The script fails if one adds in an order that can vary, or has a loop over rows that waits for the
host. Nothing is run or timed on a GPU.
"""

import argparse
import math
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "benchmarks")]

import jax
import pandas as pd
from gpu_page import KERNELS, page
from jax.experimental import topologies
from stand_in import Kernel, as_on_a_gpu
from workloads import four_cohorts

import jidid
from jidid.influence.settings import own_settings
from jidid.runtime.compiled import compile_for
from jidid.runtime.hardware import Hardware

# From NVIDIA's specifications of the A100 SXM with 80 GB.
A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: 85899345920
  memory_bandwidth: 2039000000000
  l2_cache_size: 41943040
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 }
runtime_version { major: 12 minor: 8 }
"""
_NAME = r"%[\w.-]+"
_INSTRUCTION = re.compile(rf"({_NAME}) = (.*?) ([a-z-]+)\(([^)]*)\)")
NAMES = {"outcome": "Y", "treatment": "D", "time": "t", "cohort": "E", "unit": "id"}


class Median(jidid.Estimand):
    """A root, so that the search for one is compiled too."""

    def formula(self, cell: Any) -> Any:
        change = cell.change("outcome")
        return cell.solve(lambda at: cell.mean(jax.nn.sigmoid(change - at) - 0.5))


def list_kernels() -> list[Kernel]:
    table = pd.DataFrame(four_cohorts(8_000))
    table = table.assign(kind=(table["id"] % 41).astype(str), Y2=table["Y"] ** 2)
    call = NAMES | {"covariates": ["x0", "x1", "x2", "x3"], "treatment_model": "logit"}
    with as_on_a_gpu() as counts, warnings.catch_warnings(action="ignore"):
        fit = jidid.estimate(table, **call)
        fit.bootstrap(10)
        fit.bands(10, multipliers="mammen")
        more = {"covariates": ["x0", "kind"], "cluster": "state", "outcome": ["Y", "Y2"]}
        jidid.estimate(table, **call | more)
        with mock.patch.object(Hardware, "gathers", return_value=True):
            jidid.estimate(table.iloc[1:], **call)
        jidid.estimate(table, **NAMES | {"treatment": None}, method=Median(), placebo=True)
    return list(counts.calls)


def faults_of(kernel: Kernel, program: str) -> list[str]:
    faults = []
    for line in program.splitlines():
        if " scatter(" in line and "unique_indices=true" not in line:
            faults.append("adds in an order that can vary")
    open_loops = [
        line
        for line in program.splitlines()
        if " while(" in line and "known_trip_count" not in line
    ]
    # Only a search cannot know its number of steps: Newton's, and a formula's on made-up rows.
    if len(open_loops) > kernel.name.startswith(("iterate", "evaluate")):
        faults.append("has a loop that waits for the host")
    return faults


def bytes_of(shapes: str) -> int:
    """Of types such as f64[6,256] and pred[]."""
    total = 0
    for bits, lengths in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes):
        total += int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", lengths)))
    return total


def figures_of(executable: Any) -> tuple[str, ...]:
    memory, program = executable.memory_analysis(), executable.as_text()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    size, launches, traffic = {}, 0, 0
    fused = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", program))
    for computation in re.split(r"\n(?=%|ENTRY )", program):
        if computation.split(" ")[0] in fused:
            continue
        for name, shapes, operation, operands in _INSTRUCTION.findall(computation):
            size[name] = bytes_of(shapes)
            if operation in ("fusion", "custom-call", "sort", "copy"):
                launches += 1
                traffic += size[name] + sum(size[each] for each in re.findall(_NAME, operands))
    return f"{held / 1e6:,.1f}", str(launches), f"{traffic / 1e6:,.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--write", action="store_true", help="update the manual's page")
    arguments = parser.parse_args()
    kernels, rows, faults = list_kernels(), {}, []
    device = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=A100
    ).devices[0]
    print(KERNELS.text({}), end="")
    for kernel in kernels:
        with own_settings():
            executable = compile_for(device, *kernel)
        faults += [f"{kernel.name} {each}." for each in faults_of(kernel, executable.as_text())]
        figures = figures_of(executable)
        print(f"| {' | '.join((kernel.name, *figures))} |", flush=True)
        rows.setdefault((f"`{kernel.name}`",), figures)
    if faults:
        sys.exit("\n".join(faults))
    if arguments.write:
        page().update({KERNELS: rows})


if __name__ == "__main__":
    main()
