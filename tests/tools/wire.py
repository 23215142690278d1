"""Plain memcached connections, and Debian's memcached to compare with."""

import contextlib
import os
import socket
import struct
import subprocess

from harness import free_port, is_listening, wait_until

# magic, opcode, key length, extras length, data type, status, body length, opaque, CAS
HEADER = struct.Struct(">BBHBBHIIQ")
NOOP = 0x0A


def packet(opcode, key=b"", extras=b"", value=b"", cas=0, opaque=0):
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas) + body


class Connection:
    """To a loopback port, a (host, port) or a Unix socket's path. `tls` is an `ssl.SSLContext`."""

    def __init__(self, where, tls=None):
        if isinstance(where, str):
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.settimeout(60)
            self.socket.connect(where)
        else:
            self.socket = socket.create_connection(("127.0.0.1", where) if isinstance(where, int) else where, 60)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost")
        self.reader = self.socket.makefile("rb")

    def line(self, request=""):
        """Sends the request as it is, and reads one line."""
        self.socket.sendall(request.encode("latin-1"))
        return self.reader.readline().decode("latin-1").rstrip("\r\n")

    def ask(self, request):
        """Every line of the reply to some text commands, however many there are."""
        lines = [self.line(f"{request}\r\nmn\r\n")]
        while lines[-1] != "MN":
            assert self.reader.peek(1), f"the connection closed after {lines}"
            lines.append(self.line())
        return lines[:-1]

    def set(self, key, value):
        return self.line(f"set {key} 0 0 {len(value)}\r\n{value}\r\n")

    def get(self, key):
        lines = self.ask(f"get {key}")
        assert lines[-1] == "END", lines
        return lines[1] if len(lines) > 1 else None

    def login(self, user, password):
        return self.set("login", f"{user} {password}")

    def stats(self, group=""):
        *rows, end = self.ask(f"stats {group}")
        assert end == "END", end
        return dict(row.split(" ", 2)[1:] for row in rows)

    def response(self, request=b""):
        """Sends binary requests, and reads one response: its opcode, status, key and value."""
        self.socket.sendall(request)
        _, opcode, key, extras, _, status, body, _, _ = HEADER.unpack(self.reader.read(HEADER.size))
        rest = self.reader.read(body)[extras:]
        return opcode, status, rest[:key], rest[key:]

    def responses(self, request):
        found = [self.response(request + packet(NOOP))]
        while found[-1][0] != NOOP:
            found.append(self.response())
        return found[:-1]

    def sasl(self, user, password):
        return self.response(packet(0x21, b"PLAIN", value=f"\0{user}\0{password}".encode()))[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.reader.close()
        self.socket.close()


@contextlib.contextmanager
def listener(command, port, **options):
    """Runs a command that listens on a loopback port."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_listening(port), f"{command[0]} to listen")
            assert process.poll() is None, f"{command[0]} stopped"
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def memcached(*flags):
    """Gives the port of a new memcached: the program that MEMCACHED names, or the installed one."""
    program, port = os.environ.get("MEMCACHED", "memcached"), free_port()
    with listener([program, "-l", "127.0.0.1", "-p", port, "-U", 0, "-u", "nobody", *flags], port):
        yield port
