"""One Cahn-Hilliard step, by hpc_coarsen and by its peers. Each function sets up, and returns a step to call.

The peers are optional: pip install -e '.[benchmark]'.
"""

import itertools

import numpy as np

DT = 0.1


def ours(shape, scheme="eyre", precision="double", process_grid=None, apart=False, **model):
    from mpi4py import MPI

    import hpc_coarsen as hc

    case = hc.Case(model=model, grid={"shape": shape, "precision": precision}, scheme={"name": scheme, "dt": DT})
    return hc.Simulation(case, process_grid=process_grid, comm=MPI.COMM_SELF if apart else None).step


def memory_traffic(shape, scheme):
    """What a step reads and writes on each rank, in order, with next to no arithmetic."""
    import numba
    from mpi4py import MPI

    @numba.njit
    def sweeps(in_transit, new, now, before, increment, has_past):
        for i in range(len(new)):
            value = in_transit[i] + now[i]
            if has_past:
                value, increment[i] = value + before[i] - increment[i], in_transit[i]
            in_transit[i] = new[i] = value
        for i in range(len(new)):
            in_transit[i] *= 0.25

    size = np.prod(shape) // MPI.COMM_WORLD.size
    arrays = [np.ones(size + 40 * i)[40 * i :] for i in range(5)]  # in different cache sets
    return lambda: sweeps(*arrays, scheme == "bdf2")


def plain_mpi4py_fft(shape):
    """The script that a user would write first: the default PFFT, and NumPy expressions."""
    from mpi4py import MPI
    from mpi4py_fft import PFFT, newDistArray

    fft = PFFT(MPI.COMM_WORLD, shape)
    k2 = _k2(shape, fft.local_slice(True))
    factor = DT * k2 / (1 + DT * k2 * (2 + k2))
    phi, phi_hat, cube_hat = newDistArray(fft, False), newDistArray(fft, True), newDistArray(fft, True)
    phi[:] = _noise(phi.shape)
    fft.forward(phi, phi_hat)

    def step():
        fft.forward(phi * phi * phi, cube_hat)
        phi_hat[:] = phi_hat - factor * (cube_hat + (k2 - 1) * phi_hat)
        fft.backward(phi_hat, phi)

    return step


def plain_numpy(shape):
    k2 = _k2(shape, [slice(None)] * len(shape))
    factor, axes = DT * k2 / (1 + DT * k2 * (2 + k2)), range(len(shape))
    phi_hat = np.fft.rfftn(_noise(shape))

    def step():
        phi = np.fft.irfftn(phi_hat, shape, axes)
        phi_hat[:] = phi_hat - factor * (np.fft.rfftn(phi * phi * phi - phi) + k2 * phi_hat)

    return step


def exponax_stepper(shape, dt, order):
    import jax

    jax.config.update("jax_enable_x64", True)
    from exponax.stepper.reaction import CahnHilliard

    return CahnHilliard(
        len(shape), float(shape[0]), shape[0], dt, diffusivity=1, gamma=1, dealiasing_fraction=1, order=order
    )


def exponax(shape):
    """Stepped in Fourier space, its fastest way: two transforms, like ours. JAX's threads use every core."""
    import equinox
    import jax

    stepper = exponax_stepper(shape, DT, order=1)
    advance = equinox.filter_jit(lambda stepper, state: stepper.step_fourier(state))
    state = [jax.numpy.asarray(np.fft.rfftn(_noise(shape))[None])]

    def step():
        state[0] = advance(stepper, state[0]).block_until_ready()

    return step


def py_pde_rate(shape):
    import pde

    field = pde.ScalarField(pde.UnitGrid(list(shape), periodic=True))
    return pde.CahnHilliardPDE().make_pde_rhs(field, backend="numba")


def py_pde(shape):
    """An Euler step, which is stable only for dt below 0.025 in 2D and 0.012 in 3D."""
    rate, phi = py_pde_rate(shape), _noise(shape)

    def step():
        np.add(phi, 0.01 * rate(phi, 0.0), out=phi)

    return step


def bare_ducc0(shape):
    from ducc0 import fft, misc

    real = misc.make_noncritical(_noise(shape))
    spectrum = misc.make_noncritical(fft.r2c(real))

    def step():
        fft.r2c(real, out=spectrum)
        fft.c2r(spectrum, lastsize=shape[-1], forward=False, inorm=2, out=real, allow_overwriting_input=True)

    return step


def bare_fftw(shape):
    """Measured plans, on zeros so that it needs no normalising."""
    from mpi4py_fft import fftw

    axes, real = tuple(range(len(shape))), fftw.aligned(shape)
    forward = fftw.rfftn(real, axes=axes)
    backward = fftw.irfftn(forward.output_array, s=shape, axes=axes, output_array=real)
    real[:] = 0
    return lambda: (forward(), backward())


def _noise(shape):
    return np.random.default_rng(0).uniform(-0.1, 0.1, shape)


def _k2(shape, region):
    frequencies = [*(np.fft.fftfreq(n) for n in shape[:-1]), np.fft.rfftfreq(shape[-1])]
    axes = [(2 * np.pi * f[part]) ** 2 for f, part in zip(frequencies, region, strict=True)]
    return sum(np.meshgrid(*axes, indexing="ij", sparse=True))


def from_case(shape, scheme="bdf2", **tables):
    import hpc_coarsen as hc

    grid = {"shape": shape, "boundary": tables.pop("boundary", "periodic"), **tables.pop("grid", {})}
    return hc.Simulation(hc.Case(grid=grid, scheme={"name": scheme, "dt": DT / 10}, **tables)).step


def iterating(iterations, **case):
    """A step whose solve, if it is iterated, takes just so many iterations."""
    from hpc_coarsen.builders.solve import LAST_PRODUCT, PRODUCT, RATIO
    from hpc_coarsen.stepping.linear_solver import LinearSolver

    def iterate(solver, states, tolerance):
        sums, previous = solver._start.scalars, float("inf")
        for _ in range(iterations):
            product, sums = sums[PRODUCT], solver._iteration.scalars
            sums[LAST_PRODUCT], sums[RATIO], previous = product, product / previous, product
            solver._iteration.run(states)
        return sums

    LinearSolver._iterate = iterate
    return from_case(**case)


def pointwise_loops(**case):
    """A step's loops over the modes and the points, with no transforms. They work on what is left in the scratch."""
    step = from_case(**case)
    step(2)

    def loops_alone():
        evaluator = step.__self__._solver.stepper.evaluator  # through the simulation, which owns the arrays
        trip = evaluator.backend.trip
        for index, stage in enumerate(evaluator._stages):
            (trip.real, trip.spectral)[index % 2](forward={}, inverse={}, loops=stage.loops)

    return loops_alone


def adaptive(**tables):
    import hpc_coarsen as hc

    return hc.Simulation(hc.Case(**tables)).step


def recording(shape, output, noise=False, track=False, droplets=0):
    """One record inside a step, and the force that it makes the next step find again. With no `output`, a bdf2 step.

    The field is as full of domains as a quench's ever is: 30% of it lies above 0, in patches some ten points across.
    With `noise` it is the quench's start, which has a domain for every few points. Or it is so many `droplets`.
    """
    import atexit
    import shutil
    import tempfile

    from mpi4py import MPI

    import hpc_coarsen as hc
    from hpc_coarsen.outputs.recorder import build_outputs
    from hpc_coarsen.storage.directory import RunDirectory

    comm, settings = MPI.COMM_WORLD, {"waiting": [0]} if output == "autocorrelation" else {}
    settings |= {"track": True} if track else {}
    scheme = {"dt": 1e-6} if noise or droplets else {"name": "bdf2", "dt": 0.5}
    initial = {} if noise else {"mean": -0.25, "amplitude": 1.0}
    if droplets:
        initial = {"droplets": {"count": droplets, "radius": 2.0}, "width": 0.5}
    case = hc.Case(grid={"shape": shape}, scheme=scheme, initial=initial, output={output: settings} if output else {})
    simulation = hc.Simulation(case)
    simulation.step(3 if noise or droplets else 60)
    if not output:
        return simulation.step
    solver, folder = simulation._solver, comm.bcast(comm.rank or tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    recorded = build_outputs(solver, RunDirectory(folder), (), [output])[-1]
    fractions = iter(np.linspace(0.1, 0.9, 10**5))

    def record():
        found = recorded.measure(solver.state_at("time", solver.now.time - solver.now.dt * (1 - next(fractions))), 0)
        if comm.rank == 0:
            recorded.log.rewind(0)
            recorded.log.append(found[0] if isinstance(found, list) else found)
            recorded.log.publish(durably=True)
        solver.stepper.prepare_step()

    return record


def quantity(shape, text):
    """The mean of a quantity inside a step, and the force that it makes the next step find again."""
    simulation = from_case(shape).__self__
    simulation.step(3)
    solver, fractions = simulation._solver, itertools.cycle(np.linspace(0.1, 0.9, 1000))

    def evaluate():
        solver.state_at("time", simulation._solver.now.time - solver.now.dt * next(fractions)).visit_quantity(text)
        solver.stepper.prepare_step()

    return evaluate


def bare_link(size):
    """Two ranks swap this many bytes, in messages too short to wait for a go-ahead."""
    from mpi4py import MPI

    comm, pieces = MPI.COMM_WORLD, size // 60_000 + 1
    sent, received = np.ones((2, pieces, size // pieces), np.uint8)
    requests = [comm.Recv_init(part, 1 - comm.rank, tag) for tag, part in enumerate(received)]
    requests += [comm.Send_init(part, 1 - comm.rank, tag) for tag, part in enumerate(sent)]

    def swap():
        MPI.Prequest.Startall(requests)
        MPI.Request.Waitall(requests)
        comm.Barrier()

    return swap
