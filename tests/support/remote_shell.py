"""A stand-in for ssh between the hosts of virtual_hosts.py. Like ssh, it goes over their link.

remote_shell.py serve                  a host's first process; it lasts until its input closes
remote_shell.py [OPTION...] HOST WORD...
"""

import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress

PORT = 22


def reap(*_):
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def serve():
    # It asks for no password, so it must be alone in a new namespace.
    assert os.getpid() == 1 and "eth0" not in dict(socket.if_nameindex()).values()
    signal.signal(signal.SIGCHLD, reap)
    with socket.create_server(("", PORT)) as server:
        print("ready", flush=True)
        while sys.stdin not in select.select([sys.stdin, server], [], [])[0]:
            with server.accept()[0] as client, client.makefile("rb", buffering=0) as stream:
                command = stream.readline().decode()
                subprocess.Popen(["sh", "-c", command], stdin=client, stdout=client, stderr=client)


def call(arguments):
    while arguments[0].startswith("-"):
        arguments.pop(0)
    host, *words = arguments
    with socket.create_connection((host, PORT)) as connection:
        connection.sendall(f"{' '.join(words)}\n".encode())
        while output := connection.recv(4096):
            os.write(1, output)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else call(sys.argv[1:])
