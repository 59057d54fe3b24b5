"""An array of modes that the caller owns."""

from __future__ import annotations

import numpy as np

from hpc_coarsen.backends.cuda.devices.device import Device


class DeviceModes:
    """So many modes on the device. The host keeps a copy of the first, as each step asks for the fields' means."""

    def __init__(self, device: Device, real: np.dtype, count: int) -> None:
        self._device = device
        self.buffer = device.zeros(count * 2 * real.itemsize)
        self._first = device.pinned(real.itemsize)
        self._first_value = self._first.array(real)

    def note_change(self) -> None:
        """Queue the renewal of the host's copy, after any work that writes to the array."""
        self._device.copy(self._first, self.buffer.part(0, self._first.nbytes))

    def first(self) -> float:
        """The real part of the first mode."""
        self._device.wait()
        return self._first_value.item()
