"""Ends a job whose hosts have lost each other. MPI itself would wait for ever.

The first rank of each further host opens an idle TCP connection to rank 0. The kernels probe it, so
a rank that is busy or suspended still counts as there. If it breaks, a watchdog on each side ends
that host's part of the job.
"""

import ipaddress
import os
import re
import secrets
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from stillwake.core.runtime.error_agreement import known_to_all
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.hosts import Host, hosts_of
from stillwake.core.runtime.parallel import Comm
from stillwake.core.runtime.watchdog import watch_links

VARIABLE = "STILLWAKE_LINK_SECONDS"
# Longer than a switch takes to reroute, and short beside a job's time limit.
_DEFAULT_SECONDS = 60
# Linux takes no longer pause between probes than about 9 hours.
_MOST_SECONDS = 86_400
# So many probes in a row must be lost.
_PROBES = 3
# A cluster's hosts answer within milliseconds. This allows for one lost packet.
_SECONDS_TO_CONNECT = 3.0
_TOKEN_BYTES = 16


def guard_links(comm: Comm) -> list[str]:
    """Watch until this process ends. Gives the hosts that cannot be, as behind a firewall."""
    first, *others = hosts = hosts_of(comm)
    if not others or not hasattr(socket, "TCP_KEEPIDLE") or not (seconds := _seconds(comm)):
        return []
    own = next(host for host in hosts if comm.rank in host.ranks)
    links = _connect(comm, first, others)
    watched = comm.bcast(list(links))
    everyone = comm.allgather((os.getpid(), _process_namespace()))
    messages = {}
    for peer, link in links.items():
        if comm.rank == 0 or own in watched:
            _probe(link, seconds)
            messages[link] = (
                f"error on {own.name}: The host {peer.name} has not answered for {seconds} s: it "
                "is down, or the link to it is lost. Finished stages are kept, and the same "
                f"command goes on from them, on any hosts. {VARIABLE} sets this time."
            )
    if messages:
        # Ranks in containers of their own do not know each other by these numbers.
        neighbours = [everyone[rank] for rank in own.ranks]
        ranks = [pid for pid, space in neighbours if space == _process_namespace()]
        watch_links(messages, [*_launcher_processes(), *ranks])
    for link in links.values():
        link.close()
    return [host.name for host in others if host not in watched]


def _seconds(comm: Comm) -> int:
    text = comm.bcast(os.environ.get(VARIABLE, str(_DEFAULT_SECONDS)))
    if not text.isdecimal() or int(text) > _MOST_SECONDS:
        message = f"{VARIABLE} must be a whole number up to {_MOST_SECONDS}, or 0 for no watch"
        raise known_to_all(comm, InputError(f"{message}, not '{text}'."))
    return int(text)


def _connect(comm: Comm, first: Host, others: list[Host]) -> dict[Host, socket.socket]:
    """This rank's connections, by the host at their other end."""
    server = None
    if comm.rank == 0:
        with suppress(OSError):
            server = socket.create_server(("", 0), backlog=len(others))
    port, interfaces = comm.bcast((server and server.getsockname()[1], _interfaces()))
    token = secrets.token_bytes(_TOKEN_BYTES)
    link = None
    if port and any(comm.rank == host.ranks[0] for host in others):
        link = _call(_addresses(first, interfaces), port, token)
    tokens = comm.gather(link and token) or []
    if server is None:
        return {first: link} if link else {}
    with server:
        callers = {tokens[host.ranks[0]]: host for host in others if tokens[host.ranks[0]]}
        return _answer(server, callers)


def _addresses(host: Host, interfaces: list[ipaddress.IPv4Interface]) -> Iterator[str]:
    """Its name, and then its addresses in the networks that this host is in too."""
    yield host.name
    own = _interfaces()
    for interface in interfaces:
        if interface not in own and any(interface.ip in each.network for each in own):
            yield str(interface.ip)


def _interfaces() -> list[ipaddress.IPv4Interface]:
    entries = (entry for entries in psutil.net_if_addrs().values() for entry in entries)
    usable = (entry for entry in entries if entry.family == socket.AF_INET and entry.netmask)
    return [ipaddress.IPv4Interface(f"{entry.address}/{entry.netmask}") for entry in usable]


def _call(addresses: Iterator[str], port: int, token: bytes) -> socket.socket | None:
    for address in addresses:
        with suppress(OSError):
            link = socket.create_connection((address, port), _SECONDS_TO_CONNECT)
            link.sendall(token)
            return link
    return None


def _answer(server: socket.socket, callers: dict[bytes, Host]) -> dict[Host, socket.socket]:
    """They have all called by now. A stranger, which has no token, is dropped."""
    links: dict[Host, socket.socket] = {}
    server.settimeout(_SECONDS_TO_CONNECT)
    with suppress(OSError):
        while len(links) < len(callers):
            link = server.accept()[0]
            link.settimeout(_SECONDS_TO_CONNECT)
            if host := callers.get(link.recv(_TOKEN_BYTES)):
                links[host] = link
            else:
                link.close()
    return links


def _probe(link: socket.socket, seconds: int) -> None:
    pause = max(1, round(seconds / (_PROBES + 1)))
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, pause)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, pause)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _PROBES)


def _launcher_processes() -> list[int]:
    """This job's mpiexec with its ssh, or its daemon. They too would wait for the lost host."""
    found: list[psutil.Process] = []
    with suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if re.match("mpiexec|mpirun|prterun|orterun", parent.name()):
                found = [parent, *parent.children()]
                break
            if not found and parent.name() in ("hydra_pmi_proxy", "prted", "orted"):
                found = [parent]
    return [process.pid for process in found]


def _process_namespace() -> int:
    with suppress(OSError):
        return Path("/proc/self/ns/pid").stat().st_ino
    return 0
