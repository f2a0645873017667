"""Test hosts on one machine: Linux namespaces that are joined to each other and to nothing else.

Each has its own network, name, processes, /dev/shm, temporary folder and cache. They share all
other files, as a cluster's nodes share a file system. Nothing changes outside the namespaces, and
they vanish with the process that made them. This needs root, iproute2 and util-linux.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import psutil
from commands import BIN, IS_OPEN_MPI, execute

NAMES = ("alder", "birch", "cedar")
# RFC 5737 keeps these for examples.
ADDRESSES = {name: f"192.0.2.{number}" for number, name in enumerate(NAMES, 1)}
_SHELL = [sys.executable, "-I", "-S", str(Path(__file__).with_name("remote_shell.py"))]
_UNSHARE = [
    "unshare",
    "--net",
    "--uts",
    "--ipc",
    "--mount",
    "--pid",
    "--mount-proc",
    "--kill-child",
]
_IP = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin")


@cache
def obstacle():
    """Why there can be no test hosts here, or None."""
    if os.geteuid() or not _IP or not shutil.which("unshare"):
        return "test hosts need root, iproute2 and util-linux"
    trial = [*_UNSHARE, _IP, "link", "add", "one", "type", "veth", "peer", "name", "other"]
    done = subprocess.run(trial, capture_output=True, text=True)
    return f"no test hosts: {done.stderr.strip()}" if done.returncode else None


class Hosts:
    def __init__(self, stack, folder):
        self.folder = folder
        self.cache = folder / "cache"
        self.temporary = folder / "tmp"
        self.env = {"XDG_CACHE_HOME": str(self.cache), "TMPDIR": str(self.temporary)}
        self.env["OMPI_MCA_btl"] = "self,sm,tcp"
        self._stack = stack
        self._first_process = {}
        self.cache.mkdir()
        self.temporary.mkdir()
        lines = [f"{address} {name}\n" for name, address in ADDRESSES.items()]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        (folder / "ssh").write_text(f'#!/bin/sh\nexec {shlex.join(_SHELL)} "$@"\n')
        (folder / "ssh").chmod(0o755)
        self._boot("switch")
        self._ip("switch", "link add name bridge up type bridge")
        for name in NAMES:
            self._boot(name)
            self._plug_in(name)

    def on(self, host, *command, cwd="/"):
        """The command line that runs a command on a host."""
        enter = ["nsenter", "--target", self._first_process[host], "--all"]
        variables = [f"{name}={value}" for name, value in self.env.items()]
        return [*enter, "env", f"--chdir={cwd}", *variables, *command]

    def mpiexec(self, places, *command, cwd):
        """The command line that starts one rank for each of the `places`, from the first."""
        if IS_OPEN_MPI:
            options = ["--prtemca", "plm_ssh_agent", self.folder / "ssh", "--bind-to", "none"]
            options += ["--host", ",".join(places)]
        else:
            options = ["-launcher", "ssh", "-launcher-exec", self.folder / "ssh"]
            options += ["-hosts", ",".join(places)]
        return self.on(places[0], BIN / "mpiexec", *options, "-n", len(places), *command, cwd=cwd)

    def stillwake(self, places, *arguments, cwd, **options):
        return execute(self.mpiexec(places, BIN / "stillwake", *arguments, cwd=cwd), **options)

    def mount(self, host, *arguments):
        execute(self.on(host, "mount", *arguments))

    def cut_off(self, host):
        """The switch drops the host's packets, and tells no one."""
        self._ip("switch", f"link set {host} nomaster")

    def reconnect(self, host):
        self._ip("switch", f"link set {host} master bridge")

    def processes(self, host):
        """All that run there, but for its first."""
        first = self._first_process[host]
        own = Path(f"/proc/{first}/ns/pid").readlink()
        everyone = psutil.process_iter(["cmdline"])
        return [p for p in everyone if p.pid != first and _namespace(p) == own]

    def _boot(self, name):
        private = ["/dev/shm", self.cache, self.temporary]
        steps = [
            ["hostname", name],
            ["mount", "-t", "sysfs", "none", "/sys"],
            # Slurm wants something there, and must not get at the machine's control groups.
            ["mount", "-t", "tmpfs", "none", "/sys/fs/cgroup"],
            ["mount", "--bind", self.folder / "hosts", "/etc/hosts"],
            *(["mount", "-t", "tmpfs", "none", folder] for folder in private),
            [_IP, "link", "set", "lo", "up"],
            ["exec", *_SHELL, "serve"],
        ]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [*_UNSHARE, "sh", "-c", script]
        holder = subprocess.Popen(command, env=os.environ | self.env, **pipes)
        self._stack.enter_context(holder)
        assert holder.stdout.readline() == b"ready\n"
        self._first_process[name] = psutil.Process(holder.pid).children()[0].pid

    def _plug_in(self, name):
        host = self._first_process[name]
        self._ip(
            "switch", f"link add {name} up master bridge type veth peer name eth0 netns {host}"
        )
        self._ip(name, f"address add {ADDRESSES[name]}/24 dev eth0")
        self._ip(name, "link set eth0 up")

    def _ip(self, host, words):
        execute(["nsenter", "--target", self._first_process[host], "--net", _IP, *words.split()])


def _namespace(process):
    try:
        return Path(f"/proc/{process.pid}/ns/pid").readlink()
    except OSError:
        return None


@contextmanager
def virtual_hosts():
    with ExitStack() as stack:
        # The paths of MPI's sockets must be short.
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="hosts-"))
        yield Hosts(stack, Path(folder))
