"""The error of a run against a reference, at equal time and at equal energy."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.files.hdf5 import read_hdf5
from hpc_coarsen.storage.formats.snapshots import read_attributes

SAME_READING = 1e-6  # two snapshots this close in time or energy are compared as they are
BLOCK_POINTS = 2**22


@dataclass
class Errors:
    """The errors of a run, by name. Each is a pair of arrays: the run's clock readings, and the errors there."""

    curves: dict[str, tuple[NDArray, NDArray]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def structure_error(ours: NDArray, reference: NDArray, modes: NDArray) -> float:
    """Σ modes |S − S_ref| / Σ modes S_ref: the fraction of the variance that sits at the wrong wavenumber."""
    total = float(modes @ reference)
    return float(modes @ np.abs(ours - reference)) / total if total else 0.0


def interpolate(x: NDArray, y: NDArray, at: NDArray) -> NDArray:
    """Interpolate y along its first axis, at `at`; NaN outside the range of x, or where x does not go steadily one
    way.
    """
    at = np.asarray(at, float)
    result = np.full((len(at), *y.shape[1:]), np.nan)
    usable = np.isfinite(x) & np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    x = x[usable]
    y = y[usable]
    if len(x) > 1:
        sign = np.sign(x[-1] - x[0])
        rising = np.concatenate([[True], sign * x[1:] > np.maximum.accumulate(sign * x)[:-1]])
        x = x[rising]
        y = y[rising]
    if len(x) > 1:
        # Power laws are straight in logarithms. The start, at t = 0, is too far from the next record to help.
        logarithmic = (x[1:] > 0).all() and (x > 0).sum() > 1
        known = x > 0 if logarithmic else np.ones(len(x), bool)
        inside = (at >= x[known].min()) & (at <= x[known].max())
        warp = np.log if logarithmic else np.asarray
        result[inside] = PchipInterpolator(sign * warp(x[known]), y[known])(sign * warp(at[inside]))
    for i, row in enumerate(at):
        if (same := np.flatnonzero(np.isclose(x, row, rtol=1e-9, atol=0))).size:
            result[i] = y[same[0]]
    return result


def compare(run: RunReader, reference: RunReader) -> Errors:
    """The errors of a run's energy, time, scaled structure and fields against a reference run of the same model."""
    ours, theirs = ({**each.info["model"]["units"], "time": None} for each in (run, reference))
    if (run.case.model.name, run.fields, run.grid.dimension, ours) != (
        reference.case.model.name,
        reference.fields,
        reference.grid.dimension,
        theirs,
    ):
        raise InputError(f"{run.path} and {reference.path} are not runs of the same model in the same dimension")
    errors = Errors()
    if run.case.initial != reference.case.initial or run.grid.shape != reference.grid.shape:
        errors.notes.append("the two starts may differ; then so do the runs, by chance as well as by error")
    _compare_series(run, reference, errors)
    for matched in ("time", "energy"):
        for name in run.fields:
            _compare_structure(run, reference, matched, name, errors)
            _compare_fields(run, reference, matched, name, errors)
    errors.notes = list(dict.fromkeys(errors.notes))
    if not errors.curves:
        raise InputError(f"{run.path} and {reference.path} have no times or energies in common")
    return errors


def _add(errors: Errors, name: str, readings: NDArray, values: NDArray) -> None:
    known = np.isfinite(values)
    if known.any():
        errors.curves[name] = (readings[known], values[known])


def _compare_series(run: RunReader, reference: RunReader, errors: Errors) -> None:
    ours = run.series
    theirs = reference.series
    if ours and theirs:
        readings = ours[run.clock]
        energy = interpolate(theirs["time"], theirs["energy"], ours["time"])
        time = interpolate(theirs["energy"], theirs["time"], ours["energy"])
        with np.errstate(divide="ignore", invalid="ignore"):
            _add(errors, "energy at equal time", readings, (ours["energy"] - energy) / _size(reference, ours["time"]))
            _add(errors, "time at equal energy", readings, ours["time"] / time - 1)


def _size(run: RunReader, times: NDArray) -> NDArray | float:
    """What an error of E is a share of. The zero of a written energy is arbitrary, so there it is the energy of the
    interfaces, or failing that, the range that E has covered.
    """
    series = run.series
    tension = run.info["model"]["tension"]
    if not run.case.model.text_keys():
        return np.abs(interpolate(series["time"], series["energy"], times))
    if tension is None:
        return max(float(np.ptp(series["energy"])), 1e-9 * float(np.abs(series["energy"]).max()), 1e-300)
    interfaces = tension / series["length"]
    return np.maximum(interpolate(series["time"], interfaces, times), 1e-3 * interfaces.max())


def _compare_structure(run: RunReader, reference: RunReader, matched: str, name: str, errors: Errors) -> None:
    ours = run.structure
    theirs = reference.structure
    if not ours or not theirs:
        return
    spectra = interpolate(theirs[matched], theirs[run.column_name("S", name)], ours[matched])
    has_length = "length_energy" in ours and "length_energy" in theirs
    interfaces = [1 / each["length_energy"] if has_length else np.ones(len(each["step"])) for each in (ours, theirs)]
    energies = interpolate(theirs[matched], interfaces[1], ours[matched])
    values = np.full(len(spectra), np.nan)
    for i in np.flatnonzero(np.isfinite(energies) & np.isfinite(spectra).all(axis=1)):
        # E^d S(yE) of both, at the run's own y. With no tension, E is no inverse length and nothing is scaled.
        stretch = energies[i] / interfaces[0][i] if interfaces[0][i] > 0 else 1.0
        k = ours["k"] * stretch
        shared = (k >= theirs["k"][0] * (1 - 1e-9)) & (k <= theirs["k"][-1] * (1 + 1e-9))
        scaled = stretch**run.grid.dimension * np.interp(k[shared], theirs["k"], spectra[i])
        values[i] = structure_error(ours[run.column_name("S", name)][i][shared], scaled, ours["modes"][shared])
    _add(errors, f"scaled structure{_of(name, run)} at equal {matched}", ours[run.clock], values)


def _compare_fields(run: RunReader, reference: RunReader, matched: str, name: str, errors: Errors) -> None:
    """Snapshots are too far apart to interpolate, so only those that coincide are compared."""
    if replace(run.grid, laplacian="") != replace(reference.grid, laplacian=""):
        if matched == "time":
            errors.notes.append("the grids differ, so the fields are not compared")
        return
    squares: dict[float, list[float]] = {}
    for ours, theirs in zip(run.samples, reference.samples, strict=False):
        known = {path: read_attributes(path)[matched] for path in theirs.snapshot_paths}
        for path in ours.snapshot_paths:
            attributes = read_attributes(path)
            value = attributes[matched]
            twins = [other for other, theirs in known.items() if np.isclose(theirs, value, rtol=SAME_READING, atol=0)]
            if twins and np.isfinite(value) and attributes["step"]:
                square = mean_square_difference(path, twins[0], name)
                squares.setdefault(float(attributes[run.clock]), []).append(square)
    has_tau = run.info["model"]["tau_power"] and reference.info["model"]["tau_power"]
    if not squares and (matched == "time" or has_tau):
        clock = "time" if matched == "time" else "tau"
        errors.notes.append(
            f'no snapshots are at equal {matched}; for that, give both runs output.clock = "{clock}" and the same '
            "output.fields"
        )
    readings = np.array(sorted(squares))
    _add(
        errors, f"field{_of(name, run)} at equal {matched}", readings, np.sqrt([np.mean(squares[r]) for r in readings])
    )


def _of(name: str, run: RunReader) -> str:
    return f" of {name}" if len(run.fields) > 1 else ""


def mean_square_difference(one: Path, other: Path, name: str) -> float:
    """⟨(φ − φ′)²⟩ between one field in two snapshots, which are read in blocks."""
    with read_hdf5(one) as first, read_hdf5(other) as second:
        a = first[name]
        b = second[name]
        rows = max(1, BLOCK_POINTS * len(a) // a.size)
        parts = (np.subtract(a[i : i + rows], b[i : i + rows], dtype=float) for i in range(0, len(a), rows))
        return sum(float(np.sum(part**2)) for part in parts) / a.size
