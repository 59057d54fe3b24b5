"""Grids, pencils, sweeps and collective operations. Only this layer knows how the field is spread over ranks."""
