"""The processor that kernels are compiled for, and the width of its vectors."""

from __future__ import annotations

import os
from functools import cache

import llvmlite.binding as llvm

from hpc_coarsen.errors import InputError

SWITCH = "HPC_COARSEN_VECTOR_BITS"


def vector_bits() -> int:
    """The width of the vectors that kernels use: the processor's widest, unless HPC_COARSEN_VECTOR_BITS says."""
    asked = os.environ.get(SWITCH, "")
    features = _own_features()
    if asked not in ("", "128", "256", "512"):
        raise InputError(f"{SWITCH} should be 128, 256 or 512, not {asked!r}")
    return int(asked or (512 if "+avx512f" in features else 256 if "+avx" in features else 128))


def host() -> tuple[str, str]:
    """The processor's name and features. AVX-512 is left out with narrower vectors, so the code is that of AVX2."""
    return _host(vector_bits())


def target_machine() -> llvm.TargetMachine:
    """LLVM's description of this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*host(), opt=3, codemodel="jitdefault", jit=True)


@cache
def _host(bits: int) -> tuple[str, str]:
    unwanted = ("+avx512", "+avx10") if bits < 512 else ()
    features = ("-" + each[1:] if each.startswith(unwanted) else each for each in _own_features())
    return llvm.get_host_cpu_name(), ",".join(features)


@cache
def _own_features() -> list[str]:
    try:
        return list(llvm.get_host_cpu_features().flatten().split(","))
    except RuntimeError:  # LLVM can't list them on every platform
        return []
