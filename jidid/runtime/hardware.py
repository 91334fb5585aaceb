"""Devices, and the sizes of work that suit them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from jidid.errors import InputError
from jidid.runtime.arrays import rounded_up

_CPU_TASKS, _CPU_BUNDLES = 1024, 256  # in a call
_GATHERED_FROM = 2**20


class Geometry(NamedTuple):
    rows: int  # in a tile
    slab_bytes: int  # in each of its arrays
    devices: int
    most_tiles: int = 512  # in a slab
    cut_to_fit: bool = False  # whether a slab is only as long as its tiles need

    def slabs(self, tiles: int, capacity: int) -> int:
        """Each slab costs a call in every pass, but threads can share only several."""
        slabs = -(-tiles // capacity)
        if not self.cut_to_fit:
            slabs = max(slabs, min(-(-tiles // 128), 4))
            slabs += slabs % 2 if slabs > 1 else 0
        return min(max(slabs, self.devices), tiles)


class CallSize(NamedTuple):
    """The most that one call of the loop takes."""

    tasks: int
    bundles: int
    abreast: int  # tasks that run at once, under vmap
    has_every_bundle: bool  # so that the results of all calls line up


@dataclass(frozen=True)
class Hardware:
    """The devices of a fit, and the sizes of its work.

    A CPU takes one tile at a time, which stays in its cache. Its arrays have fixed sizes, so that
    studies share their kernels, and what is unused costs nothing. A GPU needs large batches, and
    pays for every byte that it is sent, so its arrays are cut to fit the study.
    """

    devices: tuple[Any, ...]
    repeated: bool = False  # whether one specification runs often enough to pay for its own kernels

    @classmethod
    def resolve(cls, devices: Any, *, repeated: bool = False) -> Hardware:
        """From None, "all", a platform's name, a count, a device or a list of devices."""
        available = jax.local_devices()
        if devices is None:
            chosen = [jax.config.values["jax_default_device"] or available[0]]
            if isinstance(chosen[0], str):
                return cls.resolve(jax.local_devices(backend=chosen[0])[0], repeated=repeated)
        elif isinstance(devices, str):
            try:
                chosen = available if devices == "all" else jax.local_devices(backend=devices)
            except RuntimeError as error:
                raise InputError(
                    f"devices={devices!r} is not a platform here; JAX has {available}. For a GPU, "
                    'pip install "jidid[cuda]".'
                ) from error
        elif isinstance(devices, int) and not isinstance(devices, bool):
            if not 1 <= devices <= len(available):
                raise InputError(
                    f"devices={devices}, but JAX has {len(available)} here. For more CPU devices, "
                    "set JAX_NUM_CPU_DEVICES before JAX starts."
                )
            chosen = available[:devices]
        else:
            chosen = list(devices) if isinstance(devices, list | tuple) else [devices]
        if not chosen or not all(
            isinstance(device, jax.Device) and device.process_index == jax.process_index()
            for device in chosen
        ):
            raise InputError(
                f"devices={devices!r} must be 'all', a platform, a count, or devices from "
                "jax.local_devices()."
            )
        return cls(tuple(chosen), repeated=repeated)

    @property
    def device(self) -> Any:
        """Where the work goes that is not shared between devices."""
        return self.devices[0]

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"

    @property
    def lanes(self) -> int:
        """Cells or fits that share one reading of a tile."""
        return 4 if self.on_cpu else 16

    @property
    def pads_covariates(self) -> bool:
        """Whether to round up their number, so that specifications share their kernels."""
        return self.on_cpu and not self.repeated

    @property
    def thinning(self) -> int:
        """The first Newton steps read one tile in this many."""
        return 12 if self.on_cpu else 1

    @property
    def call_floats(self) -> int:
        """The numbers that one call may hold: as its results on a CPU, and at once on a GPU."""
        return 2**20 if self.on_cpu else 2**27

    @property
    def held_floats(self) -> int:
        """The numbers in a large array that outlives a call, such as the clusters' influence."""
        return 2**23 if self.on_cpu else 2**27

    def gathers(self, rows: int) -> bool:
        """Whether the device makes the tiles of so many rows. Its kernel serves one table."""
        return not self.on_cpu and len(self.devices) == 1 and rows >= _GATHERED_FROM

    def draws_at_once(self, rows: int) -> int:
        """Of a bootstrap. A chunk's weights are held for each of so many rows."""
        most, room = 32 if self.on_cpu else 256, 4 * self.held_floats // max(rows, 1)
        return min(most, max(2, rounded_up(room + 1, 1) // 2))

    def multiplier_blocks(self, blocks: int) -> tuple[int, int]:
        """Of so many blocks of clusters, how many one call multiplies, and how many at once."""
        if self.on_cpu:
            return (1 if blocks < 64 else 8), 1
        abreast = min(rounded_up(blocks, 1), 256)
        return abreast, abreast

    def geometry(self, groups: int, columns: int) -> Geometry:
        """Each group pads one tile, so many groups get shorter tiles."""
        padding = groups * (columns + 8)
        if self.on_cpu:
            rows = 256 if padding > 2**14 else 1024
            return Geometry(rows, 2**24, len(self.devices))
        return Geometry(64 if padding > 2**11 else 256, 2**32, len(self.devices), 2**20, True)

    def call_size(
        self, *, tasks: int, bundles: int, results: int, working: int, learned: int, by_row: bool
    ) -> CallSize:
        """For a slab's tasks and a pass's bundles. The other sizes are one task's, in numbers."""

        def fitting(floats: int) -> int:
            return max(1, self.call_floats // max(floats, 1))

        if self.on_cpu:
            most = min(_CPU_TASKS, fitting(learned), fitting(results if by_row else 0))
            if by_row:
                most = min(most, _CPU_BUNDLES)
                return CallSize(most, most, 1, False)
            return CallSize(most, min(_CPU_BUNDLES, fitting(8 * results)), 1, False)
        steps = -(-tasks // fitting(working + results + learned))
        abreast = rounded_up(-(-tasks // steps), 2, least=2)
        if by_row or learned:  # then every task of a call takes memory, and not just one batch
            return CallSize(abreast, min(abreast, rounded_up(bundles, 2)), abreast, False)
        return CallSize(steps * abreast, rounded_up(bundles, 8), abreast, True)
