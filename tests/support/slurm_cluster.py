"""A real Slurm cluster of one node, kept in a scratch folder and on the loopback address."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from commands import execute, kill

_CONFIGURATION = """\
ClusterName=scratch
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
# cred_expire is also how long a requeued job must wait.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
LaunchParameters=use_interactive_step
MailProg=/bin/true
MpiDefault=none
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes={host} Default=YES State=UP
"""


class Cluster:
    def __init__(self, folder):
        self.folder, self.daemons = folder, []
        # MPI's ranks are kept off the network too.
        local = {"UCX_TLS": "self,sm", "HYDRA_IFACE": "lo"}
        self.env = {"SLURM_CONF": str(folder / "slurm.conf"), **local}

    def run(self, *command, env=None, **options):
        return execute(command, env=self.env | (env or {}), **options)

    def submit(self, *arguments, **options):
        return self.run("sbatch", "--parsable", *arguments, **options).split()[0]

    def job(self, number):
        words = self.run("scontrol", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait_until(self, condition, seconds=600):
        deadline = time.monotonic() + seconds
        while not condition():
            logs = "".join(log.read_text()[-2000:] for log in self.folder.glob("*.log"))
            assert all(daemon.poll() is None for daemon in self.daemons), logs
            assert time.monotonic() < deadline, logs
            time.sleep(0.5)

    def wait_for_all_jobs(self, seconds=600):
        self.wait_until(lambda: not self.run("squeue", "--noheader"), seconds)


@contextmanager
def slurm_cluster():
    with ExitStack() as stack:
        # The path of a socket must be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        cluster = Cluster(folder)
        _configure(folder)

        def start(name, *arguments):
            program = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
            assert program, f"{name} is missing: apt-get install slurm-wlm munge"
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            daemon = subprocess.Popen(
                [program, *arguments], stdout=log, stderr=log, env=os.environ | cluster.env
            )
            stack.callback(kill, daemon)
            cluster.daemons.append(daemon)

        kinds = {"key-file": "key", "pid-file": "pid", "seed-file": "seed", "socket": "socket"}
        start("munged", "--foreground", *(f"--{k}={folder}/munge.{v}" for k, v in kinds.items()))
        cluster.wait_until((folder / "munge.socket").exists, 60)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        cluster.wait_until(lambda: cluster.run("sinfo", "-h", "-o", "%t").strip() == "idle", 120)
        try:
            yield cluster
        finally:
            # Jobs are no children of the daemons, so Slurm itself has to end them.
            cluster.run("scancel", "--partition=all")
            cluster.wait_for_all_jobs(120)


def _configure(folder):
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        ports = {"controller_port": one.getsockname()[1], "node_port": two.getsockname()[1]}
    names = {"host": socket.gethostname().partition(".")[0], "user": getpass.getuser()}
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder, **ports, **names))
