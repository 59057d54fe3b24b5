"""The back end for GPUs. It writes CUDA for each stage, with transforms of its own, and runs that on a `Device`.

A *sweep* is a kernel that goes once through memory. Each block of threads takes a *tile* of whole lines into the
shared memory of its chip, transforms them, does a stage's pointwise work there, and transforms them back. So a step
is two sweeps in 2D. In 3D there are two more, which only transform along the middle axis.

A stage whose tile would not fit, or that the host must look into, is not fused. Its arrays are transformed one at a
time and *parked* in the device's memory, where a kernel does the pointwise work.

Start with `stage.py`. `kernels/` writes the CUDA, and `devices/` runs it on a GPU or in the emulator.
"""
