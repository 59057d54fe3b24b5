"""What the kernels' machine code must be like, for their speed."""

import re

from helpers import small

import hpc_coarsen as hc
from hpc_coarsen.backends.cpu.codegen import compiler, kernel_cache


def test_vectors_are_spilled_to_an_aligned_stack(monkeypatch, tmp_path):
    """x86 has other instructions for vectors that may be unaligned, and so may lie across two pages."""
    machine, listings = compiler.target_machine(), []
    emit = machine.emit_object

    def emit_and_list(module):
        listings.append(machine.emit_assembly(module.clone()))
        return emit(module)

    monkeypatch.setattr(machine, "emit_object", emit_and_list)
    monkeypatch.setattr(compiler, "target_machine", lambda: machine)
    monkeypatch.setattr(kernel_cache, "_codes", {})
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with hc.Simulation(small((64, 64))) as simulation:
        simulation.step()
    assert len(listings) > 2
    assert re.findall(r"vmov(?:up[sd]|dqu\d*)\s+%[yz]mm\d+, -?\d*\(%rsp\)", "\n".join(listings)) == []
