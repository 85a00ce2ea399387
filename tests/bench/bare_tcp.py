"""What one TCP connection gets from a link, with nothing on top.

Usage: bare_tcp.py ADDRESS to receive there, and bare_tcp.py ADDRESS BYTES to send and print the seconds taken.
"""

import socket
import sys
import time

PORT = 7441


def receive(address):
    with socket.create_server((address, PORT)) as server, server.accept()[0] as connection:
        while connection.recv(1 << 20):
            continue


def send(address, size_bytes):
    with socket.create_connection((address, PORT)) as connection:
        data, began = bytes(size_bytes), time.monotonic()
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)  # the receiver closes once it has everything
        print(time.monotonic() - began)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        send(sys.argv[1], int(sys.argv[2]))
    else:
        receive(sys.argv[1])
