"""Reaching the twin of a pocket instrument past its driver: by hand, or through a pseudo-terminal."""

import contextlib
import os
import select
import socket
import threading

from drivers.twins.server import LOOPBACK
from tests.support.needs import pseudo_terminal


def by_hand(twin, *commands):
    """Change the settings of a text shell's twin as its menus would, while a driver stays connected."""
    for command in commands:
        assert twin._run(command.split()) == b""


@contextlib.contextmanager
def serial_port(twin):
    """The path of a pseudo-terminal that leads to the twin."""
    pseudo_terminal()
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    done = threading.Event()

    def relay():
        with socket.create_connection((LOOPBACK, twin.port)) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not done.is_set():
                ready = select.select([master, connection], [], [], 0.02)[0]
                if master in ready:
                    connection.sendall(os.read(master, 4096))
                if connection in ready:
                    os.write(master, connection.recv(1024))

    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield os.ttyname(slave)
    finally:
        done.set()
        thread.join(5)
        os.close(master)
        os.close(slave)
