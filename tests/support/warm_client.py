"""`warm_client.py FOLDER SCRIPT ARGUMENTS` stands for `python SCRIPT ARGUMENTS`, also as a rank.

It hands its streams, its environment and its connection to mpiexec to a `warm_server.py`.
"""

import json
import os
import socket
import sys

# Ranks must not share the seed of Python's hashes, which would hide a set's changing order.
server = f"{sys.argv[1]}/{int(os.environ.get('PMI_RANK', 0)) % 2}"
descriptors = [0, 1, 2] + ([int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else [])
request = json.dumps([sys.argv[2:], os.path.abspath("."), dict(os.environ)])  # noqa: PTH100
with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
    connection.connect(server)
    socket.send_fds(connection, [request.encode()], descriptors)
    sys.exit(connection.recv(1)[0])
