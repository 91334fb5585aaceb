"""Devices, and the sizes of work that suit them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax

from jidid.errors import InputError


class Geometry(NamedTuple):
    rows: int  # in a tile
    slab_bytes: int
    devices: int


@dataclass(frozen=True)
class Hardware:
    devices: tuple[Any, ...]
    abreast: int = 1  # tiles that a kernel takes at once, under vmap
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
        hardware = cls(tuple(chosen), repeated=repeated)
        return hardware if hardware.on_cpu else replace(hardware, abreast=8)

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
    def call_floats(self) -> int:
        """The size of one kernel call's results."""
        return 2**20 if self.on_cpu else 2**24

    def geometry(self, groups: int, columns: int) -> Geometry:
        # A CPU's tile stays in its cache, and a GPU's must fill the device. Each group pads one.
        rows, slab_bytes = (1024, 2**24) if self.on_cpu else (8192, 2**28)
        if groups * (columns + 8) > 2**14:
            rows //= 4
        return Geometry(rows, slab_bytes, len(self.devices))
