"""Plays generated commands on two servers, and compares their replies."""

import re
import select
import socket
import time

from sequences import CAS, Generator
from wire import HEADER, NOOP, Connection, packet

PATIENCE, TTL_SLACK = 60, 3
UNKNOWN_CAS = 2**62 + 1
PADDED = re.compile(rb"(\d+) +")


def unpadded(value):
    return match[1] if (match := PADDED.fullmatch(value)) else value


class Side:
    """One server. A no-op follows each command, so that silence too is put down to the right one."""

    def __init__(self, port):
        self.port, self.sockets, self.names, self.latest = port, {}, {}, {}

    def close(self):
        while self.sockets:
            self.sockets.popitem()[1].close()

    def reset(self):
        self.close()
        self.names, self.latest = {}, {}
        with Connection(self.port) as connection:
            assert connection.ask("flush_all") == ["OK"]

    def name(self, key, cas):
        """CAS values are numbered as they appear, so only which of them are equal is compared."""
        if not cas:
            return "cas=0"
        self.latest[key] = cas
        return f"cas#{self.names.setdefault((key, cas), len(self.names))}"

    def play(self, binary, commands, cuts):
        """Returns the replies to each command."""
        if binary not in self.sockets:
            self.sockets[binary] = socket.create_connection(("127.0.0.1", self.port), 60)
            self.sockets[binary].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.sockets[binary].setblocking(False)
        parts, closes = [], commands[-1].closes
        for command in commands:
            cas = self.latest.get(command.key, UNKNOWN_CAS)
            parts.append(command.request.replace(CAS, cas.to_bytes(8) if binary else b"%d" % cas))
            parts.append(b"" if command.closes else packet(NOOP) if binary else b"mn\r\n")
        end = HEADER.pack(0x81, NOOP, 0, 0, 0, 0, 0, 0, 0) if binary else b"MN\r\n"
        data = self.exchange(self.sockets[binary], b"".join(parts), cuts, end, None if closes else len(commands))
        if closes:
            self.sockets.pop(binary).close()
        parse = self.binary_replies if binary else self.text_replies
        chunks = data.split(end) + [b"no reply\r\n" + bytes(24)] * len(commands)
        return [parse(command.key, chunk) for command, chunk in zip(commands, chunks, strict=False)]

    @staticmethod
    def exchange(link, data, cuts, end, count):
        """Reads until `end` has come `count` times, or the server hangs up."""
        stops = sorted({int(cut * len(data)) for cut in cuts} - {0} | {len(data)}, reverse=True)
        sent, received = 0, bytearray()
        while stops or not received.endswith(end) or received.count(end) != count:
            readable, writable, _ = select.select([link], [link] if stops else [], [], PATIENCE)
            assert readable or writable, f"port {link.getpeername()[1]} fell silent after {bytes(received[-200:])}"
            try:
                if readable:
                    if not (chunk := link.recv(1 << 20)):
                        break
                    received += chunk
                else:
                    sent += link.send(data[sent : stops[-1]])
                    if sent == stops[-1] and stops.pop() < len(data):
                        # Lets the server see this packet alone.
                        time.sleep(0.00001)
            except ConnectionError:
                break
        return bytes(received)

    def binary_replies(self, key, data):
        fields = []
        while len(data) >= HEADER.size:
            *head, size, opaque, cas = HEADER.unpack_from(data)
            start, body, data = head[2] + head[3], data[24 : 24 + size], data[24 + size :]
            fields += [*head, opaque, self.name(key, cas), body[:start], unpadded(body[start:])]
        return [*fields, data]

    def text_replies(self, key, data):
        fields = []
        while data:
            line, ending, data = data.partition(b"\r\n")
            words, block = line.split(b" "), []
            if words[0] in (b"VALUE", b"VA"):
                size = int(words.pop(3 if words[0] == b"VALUE" else 1))
                block, data = [unpadded(data[:size]), data[size : size + 2]], data[size + 2 :]
            if words[0] == b"VALUE" and len(words) == 4:
                words[3] = self.name(words[1], int(words[3]))
            elif len(words[0]) == 2:
                for at, word in enumerate(words):
                    if word[:1] in (b"c", b"t") and word[1:].isdigit():
                        words[at] = self.name(key, int(word[1:])) if word[:1] == b"c" else float(word[1:])
            fields += [*words, ending, *block]
        return fields


def agree(expected, got):
    def same(a, b):
        return a == b or isinstance(a, float) and isinstance(b, float) and abs(a - b) <= TTL_SLACK

    return expected == got or len(expected) == len(got) and all(map(same, expected, got))


def version(port):
    with Connection(port) as connection:
        return connection.ask("version")


def differences(reference_port, subject_port, seed, count, squeezer=None):
    """Describes each difference, with the key's last commands. After one, both servers start empty again.
    A `squeezer` has the subject compress its items, or send them to flash, between the batches."""
    generator = Generator(seed, version(reference_port) == version(subject_port), squeezer and squeezer.text)
    sides, played, history = (Side(reference_port), Side(subject_port)), 0, []
    try:
        while played < count:
            (binary, commands), cuts = generator.batch(), generator.cuts()
            expected, got = (side.play(binary, commands, cuts) for side in sides)
            for command, ours, theirs in zip(commands, expected, got, strict=True):
                played += 1
                history.append((command, ours))
                if not agree(ours, theirs):
                    near = [
                        (old, reply)
                        for old, reply in history[-600:]
                        if not command.key or old.key in (command.key, b"")
                    ]
                    lines = [f"  {old.request!r:.150} -> {reply!r:.150}" for old, reply in near[-5:]]
                    yield "\n".join([f"seed {seed}, command {played}", *lines, f"  but Tenure: {theirs!r:.300}"])
                    for side in sides:
                        side.reset()
                    history.clear()
                    break
            del history[:-600]
            if squeezer:
                squeezer.step(sides)
    finally:
        for side in sides:
            side.close()
