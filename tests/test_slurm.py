"""The shipped job scripts, on a real one-node SLURM that listens on loopback alone."""

import getpass
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, ROOT, assert_same_run, case_file, coarsen, contents, record, small, wait_until

pytestmark = pytest.mark.slurm
LAUNCHERS = ["srun --mpi=pmix", "mpirun"]

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
KillOnBadExit=1
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0
ReturnToService=2
MailProg=/bin/true
NodeName=localhost NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
"""


def free_ports():
    with socket.socket() as one, socket.socket() as two:
        for each in (one, two):
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in (one, two)]


class Slurm:
    def __init__(self, home):
        self.home = home
        self.environment = {
            **{name: value for name, value in ENVIRONMENT.items() if not name.startswith(("SLURM", "SBATCH"))},
            "PATH": os.environ["PATH"] + ":/usr/sbin",
            "SLURM_CONF": f"{home}/slurm.conf",
            "COARSEN_PYTHON": sys.executable,
        }

    def __call__(self, *command, check=True, **environment):
        options = {"env": {**self.environment, **environment}, "capture_output": True, "text": True, "timeout": 60}
        result = subprocess.run(list(map(str, command)), check=False, **options)
        assert result.returncode == 0 or not check, result.stderr
        return result.stdout.strip()

    def submit(self, script, *arguments, options=(), launcher=LAUNCHERS[0]):
        command = ["sbatch", "--parsable", "--ntasks=2", *options, ROOT / "jobs" / script, *arguments]
        return self(*command, COARSEN_LAUNCH=launcher)

    def batch_shell(self, job):
        script = f"{self.home}/spool/job{int(job):05d}/slurm_script"
        (pid,) = [line.split()[0] for line in self("ps", "-eww", "-o", "pid=,args=").splitlines() if script in line]
        return int(pid)

    def drain(self):
        """Wait for the queue to empty, and return the jobs' output."""
        wait_until(lambda: not self("squeue", "--noheader"), seconds=400, interval=0.3)
        return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


@pytest.fixture(scope="module")
def slurm():
    home = Path(tempfile.mkdtemp(prefix="slurm-"))
    home.chmod(0o755)
    for name in ("state", "spool"):
        (home / name).mkdir()
    (home / "munge.key").write_bytes(os.urandom(128))
    (home / "munge.key").chmod(0o600)
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, user=getpass.getuser(), ports=free_ports()))
    cluster = Slurm(home)
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, home)
        log = stack.enter_context((home / "daemons.log").open("w"))

        def start(*command):
            daemon = subprocess.Popen(command, env=cluster.environment, stdout=log, stderr=log, cwd=home)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)

        files = (f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed", "log"))
        start("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
        wait_until((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        try:
            wait_until(lambda: cluster("sinfo", "--noheader", "--format=%t", check=False) == "idle", 60, 0.3)
        except AssertionError:
            pytest.fail((home / "daemons.log").read_text())
        yield cluster
        cluster("scancel", "--user", getpass.getuser())
        cluster.drain()


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_chain_finishes_over_several_jobs_with_the_bits_of_one(slurm, launcher):
    case = case_file(small(stop__steps=3, output__series={"steps": 1}), "my case.toml")
    coarsen(case, "-o", "whole", ranks=2)
    slurm.submit("chain.sbatch", case, "a chain", "--set", "stop.wall_time=0.001", launcher=launcher)  # a step a job
    output = slurm.drain()
    assert (record("a chain")["status"], record("a chain")["jobs"], record("a chain")["ranks"]) == ("finished", 3, 2), (
        output
    )
    assert len(list(Path().glob("slurm-*.out"))) == 3
    assert_same_run("whole", "a chain")


def test_a_chain_outlives_a_time_limit_a_signal_and_a_kill(slurm):
    case = case_file(small((512, 512), scheme__dt=0.01, stop__steps=10**8, output__series={"steps": 50}))

    def running_job(number):
        wait_until(lambda: Path("run/run.json").exists() and record("run")["jobs"] == number, 200, 0.1)
        rows = len(contents("run").get("series step", ()))
        wait_until(lambda: len(contents("run").get("series step", ())) > rows + 1)
        return slurm("squeue", "--noheader", "--states=running", "--format=%A")

    slurm.submit("chain.sbatch", case, "run", options=["--time=1"])
    slurm("scancel", "--signal=USR1", running_job(2))
    os.kill(slurm.batch_shell(running_job(3)), signal.SIGKILL)
    running_job(4)
    Path("run/STOP").touch()
    output = slurm.drain()
    assert "stopped: the SLURM job is about to end" in output and "stopped: SIGUSR1" in output
    assert record("run")["jobs"] == 4

    Path("run/STOP").unlink()
    end = f"stop.steps={record('run')['steps'] + 10}"
    coarsen("resume", "run", "--set", end, ranks=2)
    coarsen(case, "-o", "whole", "--set", end, ranks=2, timeout=600)
    assert_same_run("whole", "run")


def test_a_chain_ends_when_its_run_fails(slurm):
    slurm.submit("chain.sbatch", case_file(small(scheme={"name": "euler", "dt": 1})), "run")
    assert slurm.drain().count("blew up") == 1


def test_a_chain_ends_when_a_check_stops_its_run(slurm):
    start = {"initial.expression": "exp(-x^2/8)", "grid.spacing": 0.5, "grid.boundary": "no-flux"}
    slurm.submit("chain.sbatch", case_file(small((400, 4), model__name="allen-cahn", stop__time=60, **start)), "run")
    assert slurm.drain().count("being amplified") == 1 == record("run")["jobs"]


def test_a_chain_with_nodes_and_no_number_of_tasks(slurm):
    Path("chain.sbatch").write_text((ROOT / "jobs/chain.sbatch").read_text().replace("#SBATCH --ntasks=64\n", ""))
    case = case_file(small(stop__steps=2, stop__wall_time=1e-6))
    slurm("sbatch", "--nodes=1", "chain.sbatch", case, "run", COARSEN_LAUNCH=LAUNCHERS[0])
    slurm.drain()
    assert (record("run")["status"], record("run")["jobs"]) == ("finished", 2)


def test_a_chain_outlives_a_killed_rank_and_a_requeue_and_keeps_its_memory(slurm):
    case = case_file(small((256, 256), scheme__dt=0.01, stop__steps=10**8, output__checkpoint={"steps": 2000}))

    def running_job(number):
        wait_until(lambda: Path("run/run.json").exists() and record("run")["jobs"] == number, 200, 0.1)
        newest = max(Path("run").glob("checkpoints/step-*"), default=Path())
        wait_until(lambda: max(Path("run").glob("checkpoints/step-*"), default=Path()) > newest)
        return slurm("squeue", "--noheader", "--states=running", "--format=%A")

    slurm.submit("chain.sbatch", case, "run", options=["--mem=1500"])
    running_job(1)
    os.kill(int(Path("run/.hpc_coarsen.lock").read_text().split()[1]), signal.SIGKILL)  # rank 0
    second = running_job(2)
    slurm("scontrol", "requeue", second)
    wait_until(lambda: slurm("squeue", "--noheader", "--jobs", second, "--format=%t") == "PD", interval=0.3)
    slurm("scontrol", "update", f"JobId={second}", "StartTime=now")
    assert running_job(3) == second
    assert sorted(slurm("squeue", "--noheader", "--format=%t %m").splitlines()) == ["PD 1500M", "R 1500M"]
    Path("run/STOP").touch()
    slurm.drain()
    assert (record("run")["status"], record("run")["jobs"]) == ("stopped", 3)


def test_a_chain_that_gets_nowhere_gives_up(slurm):
    Path("dies").write_text("#!/bin/sh\necho tried; exit 137")
    Path("dies").chmod(0o755)
    slurm.submit("chain.sbatch", case_file(small()), "run", launcher="./dies")
    output = slurm.drain()
    assert output.count("tried") == 3 and output.count("The chain ends") == 1


@pytest.mark.parametrize("plugin", ["none", "pmix"])
def test_a_serial_command_in_an_interactive_shell(slurm, plugin):
    typed = f"{sys.executable} -m hpc_coarsen {case_file(small(stop__steps=3))} -o run >log 2>&1; exit $?"
    ours, theirs = pty.openpty()
    command = [
        "srun",
        f"--mpi={plugin}",
        "-n",
        "2",
        "--pty",
        "bash",
        "-c",
        f'[ "$SLURM_PROCID" != 0 ] || {{ {typed}; }}',
    ]
    try:
        subprocess.run(command, stdin=theirs, stdout=theirs, stderr=theirs, env=slurm.environment, timeout=120)
    finally:
        os.close(ours)
        os.close(theirs)
    assert "finished" in Path("log").read_text() and record("run")["ranks"] == 1


def test_the_script_for_gpus(slurm):
    """This SLURM has no GPU to give, so the ranks ask for none and use the emulator."""
    case = case_file(small(stop__steps=3))
    slurm.submit("gpu.sbatch", case, "refused", options=["--gpus-per-task=0"])
    slurm.submit("gpu.sbatch", case, "run", "--backend", "cuda-emulator", options=["--gpus-per-task=0"])
    output = slurm.drain()
    assert output.count("error: the cuda back end") == 1, output
    assert (record("run")["status"], record("run")["ranks"]) == ("finished", 2), output


@pytest.mark.parametrize("options", [["--array=0-1"], []])
def test_a_sweep(slurm, options):
    case = case_file(small(stop__time=1))
    slurm.submit("sweep.sbatch", case, "sweep", "initial.mean", "0.1", "-0.2", options=options, launcher="mpirun")
    output = slurm.drain()
    for mean in (0.1, -0.2):
        assert contents(f"sweep/initial.mean={mean}")["series mean"][-1] == mean, output
    assert Path("sweep/report.html").exists(), output


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_scaling_test(slurm, launcher):
    job = slurm.submit("scaling.sbatch", "64x64", launcher=launcher).strip()
    rows = [line.replace("|", "").split() for line in slurm.drain().splitlines() if "%" in line]
    assert [row[:2] for row in rows] == [["1", "1"], ["2", "1"]] and all(float(row[3]) > 0 for row in rows)
    assert Path(f"runs/scaling-{job}/figures/scaling.pdf").read_bytes().startswith(b"%PDF")


def test_a_scaling_test_leaves_out_what_cannot_run(slurm):
    slurm.submit("scaling.sbatch", "64")
    output = slurm.drain()
    assert "a 1D run takes one rank" in output and output.count("% ") == 2
