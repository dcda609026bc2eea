"""A warm, single-threaded process that forks supervisors.

A fork costs a millisecond, a fresh Python sixty.

For each socket that it is sent on stdin, it forks a supervisor that talks on that socket.
"""

import os
import signal
import socket

from conductor.workers.supervisor import Supervisor


def main() -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps them
    requests = socket.socket(fileno=0)
    while channels := socket.recv_fds(requests, 1, 1)[1]:
        if os.fork() == 0:
            try:
                os.setsid()
                for standard in (0, 1):
                    os.dup2(channels[0], standard)
                os.close(channels[0])
                Supervisor().serve()
            finally:
                os._exit(0)
        os.close(channels[0])
