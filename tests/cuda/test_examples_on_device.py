"""Every example on the device that --device names, against the NumPy back end. NVRTC compiles their kernels."""

import pytest
from agreeing import assert_same_fields, small_example
from helpers import case_file, coarsen, record

import hpc_coarsen as hc
from benchmarks import gpu_counts
from benchmarks.small_examples import EXAMPLES
from hpc_coarsen.backends.cuda.devices.emulator import Emulator

pytestmark = pytest.mark.cuda
UNTRACED = {"cell-dynamics": "potential", "ohta-kawasaki": "linear"}


@pytest.fixture
def emulated_sources(monkeypatch):
    sources = set()
    original = Emulator.compile

    def note_and_compile(emulator, kernel):
        sources.add(kernel.source)
        return original(emulator, kernel)

    monkeypatch.setattr(Emulator, "compile", note_and_compile)
    return sources


@pytest.mark.parametrize("path", [each for each in EXAMPLES if each.stem in UNTRACED], ids=lambda path: path.stem)
def test_a_python_model_that_cannot_be_traced_is_refused(path, device):
    with pytest.raises(hc.InputError, match=f"the model's {UNTRACED[path.stem]} is Python that can't be traced"):
        hc.run(small_example(path), "run", backend=device, quiet=True)


@pytest.mark.parametrize("path", [each for each in EXAMPLES if each.stem not in UNTRACED], ids=lambda path: path.stem)
def test_an_example_agrees_on_one_rank_and_on_three(path, device, emulated_sources):
    case = small_example(path)
    hc.run(case, "numpy", backend="numpy", quiet=True)
    assert hc.run(case, "one", backend=device, quiet=True).info["backend"] == device
    assert_same_fields("numpy", "one")
    if len(case.grid.shape) > 1:  # a line takes one rank on any back end
        coarsen(case_file(case), "-o", "three", "--backend", device, ranks=3)
        assert record("three")["ranks"] == 3
        assert_same_fields("numpy", "three")

    assert bool(emulated_sources) == (device == "cuda-emulator")
    for source in emulated_sources:
        for architecture in gpu_counts.ARCHITECTURES:
            registers, _ = gpu_counts.compiled(source, architecture)
            assert registers > 0
