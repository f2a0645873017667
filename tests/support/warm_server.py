"""Imports Stillwake once, without starting MPI, and forks a process for each `warm_client.py`.

Those imports take two seconds, which is more than most commands of the tests. The server listens
on the socket that it inherits, and ends when its standard input does.
"""

import gc
import json
import os
import pkgutil
import runpy
import selectors
import signal
import socket
import sys
from contextlib import suppress
from importlib import import_module


def import_all():
    """Returns PETSc and SLEPc, which each forked process starts for itself, after MPI."""
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    import_module("mpi4py.MPI")
    libraries = [
        import_module("petsc4py.lib").ImportPETSc(),
        import_module("slepc4py.lib").ImportSLEPc(),
    ]
    for module in pkgutil.walk_packages(import_module("stillwake").__path__, "stillwake."):
        if not module.name.endswith(("__main__", "geo_worker", "sb3")):
            import_module(module.name)
    gc.freeze()
    return libraries


def serve(listener):
    """Returns only in a forked process, with what its client sent."""
    events = selectors.PollSelector()
    events.register(listener, selectors.EVENT_READ)
    events.register(sys.stdin, selectors.EVENT_READ)
    while True:
        ready = events.select()[0][0]
        if ready.fileobj is sys.stdin:
            sys.exit()
        if ready.fileobj is listener:
            client, _ = listener.accept()
            request, descriptors, *_ = socket.recv_fds(client, 2**20, 4)
            if (pid := os.fork()) == 0:
                return json.loads(request), descriptors
            for descriptor in descriptors:
                os.close(descriptor)
            job = pid, client, os.pidfd_open(pid)
            for source in job[1:]:
                events.register(source, selectors.EVENT_READ, job)
            continue
        # The process has ended, or its client has: then it must end too.
        pid, client, handle = ready.data
        os.kill(pid, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        for source in (client, handle):
            events.unregister(source)
        os.close(handle)
        with client, suppress(OSError):
            client.send(bytes([status if status >= 0 else 128 - status]))


def become(request, descriptors):
    """Take the client's place."""
    arguments, folder, environment = request
    for standard, received in enumerate(descriptors[:3]):
        os.dup2(received, standard)
        os.close(received)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if descriptors[3:]:
        os.environ["PMI_FD"] = str(descriptors[3])
    sys.argv = arguments


if __name__ == "__main__":
    libraries = import_all()
    become(*serve(socket.socket(fileno=int(sys.argv[1]))))
    import_module("stillwake.core.runtime.launch").start_mpi()
    for library in libraries:
        library._initialize()
    runpy.run_path(sys.argv[0], run_name="__main__")
