"""A real Slurm cluster in a scratch folder: one node on the loopback address, or two test hosts."""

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
from virtual_hosts import ADDRESSES, NAMES

_CONFIGURATION = """\
ClusterName=scratch
SlurmctldHost={controller}({address})
SlurmctldPort={controller_port}
SlurmdPort={node_port}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
# cred_expire is also how long a requeued job must wait.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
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
# PMIx makes a folder of the same name there on each node.
TmpFS={temporary}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
# A node that is silent for so long is down.
SlurmdTimeout=30
{nodes}
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Cluster:
    def __init__(self, folder, hosts):
        self.folder = folder
        self.hosts = hosts
        self.daemons = []
        own_name = socket.gethostname().partition(".")[0]
        self.nodes = {n: ADDRESSES[n] for n in NAMES[:2]} if hosts else {own_name: "127.0.0.1"}
        self.controller = next(iter(self.nodes))
        # MPI's ranks are kept off the machine's network too.
        local = {} if hosts else {"UCX_TLS": "self,sm", "HYDRA_IFACE": "lo"}
        self.env = {"SLURM_CONF": str(folder / "slurm.conf"), **local}
        # Unlike in the other tests, Open MPI keeps to the slots that it is given.
        self.env["PRTE_MCA_rmaps_default_mapping_policy"] = "slot"

    def on(self, node, *command, cwd="/"):
        return self.hosts.on(node, *command, cwd=cwd) if self.hosts else command

    def run(self, *command, env=None, **options):
        command = self.on(self.controller, *command, cwd=options.get("cwd", "/"))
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
def slurm_cluster(hosts=None):
    with ExitStack() as stack:
        # The path of a socket must be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        cluster = Cluster(folder, hosts)
        _configure(cluster)

        def start(name, *arguments, node=cluster.controller):
            program = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
            assert program, f"{name} is missing: apt-get install slurm-wlm munge"
            log = stack.enter_context((folder / f"{name}-{node}.log").open("w"))
            command = list(map(str, cluster.on(node, program, *arguments)))
            daemon = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | cluster.env)
            stack.callback(kill, daemon)
            cluster.daemons.append(daemon)

        kinds = {"key-file": "key", "pid-file": "pid", "seed-file": "seed", "socket": "socket"}
        start("munged", "--foreground", *(f"--{k}={folder}/munge.{v}" for k, v in kinds.items()))
        cluster.wait_until((folder / "munge.socket").exists, 60)
        start("slurmctld", "-D")
        for node in cluster.nodes:
            start("slurmd", "-D", node=node)
        cluster.wait_until(lambda: cluster.run("sinfo", "-h", "-o", "%t").strip() == "idle", 120)
        try:
            yield cluster
        finally:
            # Jobs are no children of the daemons, so Slurm itself has to end them.
            cluster.run("scancel", "--partition=all")
            cluster.wait_for_all_jobs(120)


def _configure(cluster):
    folder = cluster.folder
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    # Nothing here uses control groups, but slurmd will not start until it knows their version.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    for name in ("state", *(f"spool-{node}" for node in cluster.nodes)):
        (folder / name).mkdir()
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        ports = {"controller_port": one.getsockname()[1], "node_port": two.getsockname()[1]}
    nodes = (f"NodeName={name} NodeAddr={at} CPUs=4" for name, at in cluster.nodes.items())
    names = {"controller": cluster.controller, "address": cluster.nodes[cluster.controller]}
    names["temporary"] = cluster.hosts.temporary if cluster.hosts else folder
    names |= {"nodes": "\n".join(nodes), "user": getpass.getuser()}
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder, **ports, **names))
