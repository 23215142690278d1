"""Seeded text, meta and binary commands. Where one is held back, docs/memcached.md lists the difference."""

import base64
import random
import struct
import time
from dataclasses import dataclass

from wire import HEADER, packet

MAX_VALUE = 512 << 10
# Stands in a request for the CAS value that each server last gave for the key.
CAS = b"<CAS...>"
# Only counters hold numbers, and they are never measured or appended to: memcached pads a number that has shrunk.
COUNTERS = [b"n%d" % number for number in range(6)]
WORDS = [b"k%d" % number for number in range(10)] + [b"k" * 250, "ключ".encode(), b"noreply", b"k\x01\x7f"]
# Never invalidated, which would reset `h`.
WATCHED = [b"h0", b"h1"]
# Sent in base64 or not, and never echoed: memcached echoes a key in the form in which it was stored.
ENCODED = [b"e0", b"e1"]
KEYS = COUNTERS + WORDS + WATCHED + ENCODED
# Sums stay below 2**63. Above that, memcached looks for a minus sign beyond the value's end, and may find one.
NUMBERS = [0, 1, 2, 9, 10, 99, 1000, 2**32, 2**50]
NOT_NUMBERS = [b"x", b"1x", b"1.5", b"0x10", b"99999999999999999999999"]


@dataclass
class Command:
    request: bytes
    key: bytes = b""
    closes: bool = False


class Generator:
    def __init__(self, seed, is_current, text=None):
        """`is_current`: the reference is the version that Tenure reports. An older one words its errors
        differently and lacks some flags, so it is sent less. `text` makes a value that can be compressed."""
        self.compressible_text = text
        self.is_current = is_current
        self.random = random.Random(seed)
        self.pick = self.random.choice
        # For the flag E. Neither server comes near these by itself.
        self.last_own_cas = 2**61
        # Far apart and far away, so that a second's disagreement between the clocks decides nothing.
        self.lives = [0, 0, 0, 5000, 50_000, 2_592_000, int(time.time()) + 500_000]
        self.expiries = self.lives * 3 + [2_592_001]

    def chance(self, share):
        return self.random.random() < share

    def value(self, key):
        if key in COUNTERS:
            return b"%d" % self.pick(NUMBERS) if self.chance(0.9) else self.pick([b"", b"x", b"-1", b"1x", b"007"])
        if self.chance(0.0003):
            return b"v" * (MAX_VALUE + 1)
        if self.compressible_text and self.chance(0.8):
            return self.compressible_text(self.random.randrange(150_000 if self.chance(0.01) else 1500))
        size = self.random.randrange(20_000) if self.chance(0.005) else self.random.randrange(40)
        # MN would pass for the end of a reply.
        noise = self.random.randbytes(size).replace(b"MN", b"mn")
        return self.pick([b"v", b"v", b"v\r\n", b"END\r\n"]) + noise if size else b""

    def client_flags(self):
        return self.pick([0, 0, 1, 65536, 2**32 - 1])

    def exptime(self):
        return b"%d" % self.pick([*self.expiries, -1])

    def cas(self):
        return CAS if self.chance(0.8) else self.pick([b"0", b"%d" % 2**62])

    def line(self, *words):
        gap = b"  " if self.chance(0.02) else b" "
        return gap.join(word for word in words if word) + self.pick([b"\r\n"] * 30 + [b"\n", b" \r\n"])

    def text(self):
        key, kind = self.pick(KEYS), self.random.randrange(100)
        quiet = b"noreply" if self.chance(0.15) else b""
        if kind < 25:
            name = self.pick([b"get", b"gets", b"gets", b"gat " + self.exptime(), b"gats " + self.exptime()])
            others = self.random.choices(KEYS, k=self.pick([0, 0, 0, 0, 0, 1, 3, 40]) if self.chance(0.5) else 0)
            return Command(self.line(name, key, *others), b"" if others else key)
        if kind < 62:
            names = [b"set", b"set", b"add", b"replace", b"cas", b"cas"]
            name = self.pick(names + ([] if key in COUNTERS else [b"append", b"prepend"]))
            value, cas = self.value(key), self.cas() if name == b"cas" else b""
            line = self.line(name, key, b"%d" % self.client_flags(), self.exptime(), b"%d" % len(value), cas, quiet)
            return Command(line + value + (b"\r\n" if self.chance(0.98) else b"??"), key)
        if kind < 70:
            # memcached takes a last word `noreply` for the option, even if it is the key.
            delay = self.pick([b"", b"", b"", b"0"] + [b"5"] * self.is_current) or b"0" * (key == b"noreply")
            return Command(self.line(b"delete", key, delay, quiet), key)
        if kind < 82:
            key = self.pick(COUNTERS * 8 + WORDS)
            return Command(self.line(self.pick([b"incr", b"decr"]), key, b"%d" % self.pick(NUMBERS), quiet), key)
        if kind < 90:
            return Command(self.line(b"touch", key, self.exptime(), quiet), key)
        if kind == 90 and self.chance(0.1):
            return Command(self.line(b"flush_all", self.pick([b"", b"0"]), quiet))
        if not self.is_current:
            return self.text()
        return Command(self.malformed_text(key, quiet), key)

    def malformed_text(self, key, quiet):
        """No refused storage line here has a usable length, after which only Tenure would skip a block."""
        bad, long = self.pick(NOT_NUMBERS), b"k" * 251
        name = self.pick([b"set", b"add", b"append", b"cas", b"incr", b"decr", b"touch", b"gat", b"GET", b"bogus"])
        choices = [
            [name],
            [b"get"],
            [b"delete"],
            [],
            [b"verbosity", self.pick([b"", b"0", bad])],
            [b"stats", b"bogus"],
            [b"flush_all", bad, quiet],
            [self.pick([b"set", b"incr", b"touch", b"cas"]), key],
            [b"set", key, b"0", b"0", self.pick([bad, b"-1"]), quiet],
            [b"set", key, b"0", b"0"],
            [self.pick([b"incr", b"decr", b"touch"]), key, bad, quiet],
            [self.pick([b"incr", b"touch"]), long, b"1", quiet],
            [b"incr", key, b"-1"],
            [b"incr", key, b"1", b"2", b"3"],
            [b"delete", long, quiet],
            [b"gat", bad, key],
            [self.pick([b"mg", b"md", b"ma"]), self.pick([b"", long, b"absent O" + b"o" * 40, b"!!! b"])],
        ]
        return self.line(*self.pick(choices))

    def meta(self):
        name = self.pick([b"mg"] * 4 + [b"ms"] * 3 + [b"md", b"ma", b"ma"])
        key = self.pick(COUNTERS * 8 + WORDS if name == b"ma" else KEYS)
        life, number = b"%d" % self.pick(self.lives), b"%d" % self.pick(NUMBERS)
        offered = {b"k": 0.3 * (key not in ENCODED), b"q": 0.15, b"O%d" % self.random.randrange(10**9): 0.3}
        offered |= {b"Lpath": 0.03, b"Pa": 0.03}
        # memcached keeps a counter's marks, and applies `ma T`, only when the new number fits in place.
        marks = key not in COUNTERS
        if name == b"mg":
            offered |= {b"v": 0.7, b"c": 0.5, b"f": 0.3, b"t": 0.4, b"u": 0.1, b"T" + life: 0.15}
            offered |= {b"N%d" % self.pick(self.lives): 0.1, b"R%d" % self.pick([30, 20_000, 200_000]): 0.1 * marks}
            offered |= {b"s": 0.3 * (key not in COUNTERS), b"h": 0.7 * (key in WATCHED)}
        elif name == b"ms":
            mode = self.pick([b"S", b"E", b"R"] + ([] if key in COUNTERS else [b"A", b"P"]))
            offered |= {b"c": 0.4, b"T" + self.exptime(): 0.5, b"F%d" % self.client_flags(): 0.4, b"M" + mode: 0.4}
            offered |= {b"C" + self.cas(): 0.25, b"I": 0.15 * marks}
        elif name == b"md":
            offered |= {b"C" + self.cas(): 0.25, b"I": 0.4 * (marks and key not in WATCHED), b"T" + life: 0.3}
        else:
            offered |= {b"v": 0.7, b"c": 0.3, b"t": 0.3, b"D" + number: 0.5, b"J%d" % self.pick(NUMBERS): 0.3}
            offered |= {b"N%d" % self.pick(self.lives): 0.3 * (key in COUNTERS), b"C" + self.cas(): 0.15}
            offered |= {b"M" + self.pick([b"I", b"D", b"+", b"-"]): 0.5}
        if self.is_current:
            offered |= self.later_flags(name, key)
        flags = [flag for flag, share in offered.items() if self.chance(share)]
        if not self.is_current and name == b"ma" and any(flag.startswith(b"N") for flag in flags):
            flags = [flag for flag in flags if flag != b"q"]
        word = key
        if key in ENCODED and self.chance(0.5):
            word, flags = base64.b64encode(key), [*flags, b"b"]
        elif self.is_current and self.chance(0.04):
            # memcached does not skip the block of an `ms` with a flag that is no letter.
            bad = [
                b"Y" if name == b"ms" else b"!",
                b"Tx",
                b"Cx",
                b"Dx",
                b"Jx",
                b"Mxx",
                b"Nx",
                b"Rx",
                b"Ex",
                b"Fx",
                b"M",
            ]
            flags.append(self.pick([*bad, b"F%d" % 2**32, *flags]))
        self.random.shuffle(flags)
        if name != b"ms":
            return Command(self.line(name, word, *flags), key)
        value = self.value(key)
        return Command(self.line(name, word, b"%d" % len(value), *flags) + value + b"\r\n", key)

    def later_flags(self, name, key):
        """Those that 1.6.18 does not have, and how often each is sent."""
        self.last_own_cas += 1
        own_cas = {b"E%d" % self.last_own_cas: 0.1}
        if name == b"mg":
            return own_cas | {b"C" + self.cas(): 0.15}
        if name == b"ms":
            return own_cas | {b"N%d" % self.pick(self.lives): 0.15, b"s": 0.2 * (key not in COUNTERS)}
        if name == b"md" and self.chance(0.2):
            # Without E, memcached lets the emptied item keep its CAS value.
            return {b"x": 1, b"E%d" % self.last_own_cas: 1}
        # memcached applies `ma E` only when the new number fits in place.
        return {} if name == b"ma" else own_cas

    def binary(self):
        key, kind, extras, value = self.pick(KEYS), self.random.randrange(100), b"", b""
        expiry, compares = struct.pack(">I", self.pick(self.expiries)), self.chance(0.2)
        if kind < 25:
            opcode, compares = self.pick([0x00, 0x09, 0x0C, 0x0D]), False
        elif kind < 35:
            opcode, extras, compares = self.pick([0x1C, 0x1D, 0x1E, 0x23, 0x24]), expiry, False
        elif kind < 65:
            opcode, value = self.pick([0x01, 0x01, 0x02, 0x03, 0x11, 0x12, 0x13]), self.value(key)
            extras = struct.pack(">I", self.client_flags()) + expiry
        elif kind < 75:
            opcode, key = self.pick([0x0E, 0x0F, 0x19, 0x1A]), self.pick(WORDS + WATCHED)
            value = self.value(key)
        elif kind < 83:
            opcode = self.pick([0x04, 0x14])
        elif kind < 98:
            opcode, key = self.pick([0x05, 0x06, 0x15, 0x16]), self.pick(COUNTERS * 8 + WORDS)
            creates = key in COUNTERS and self.chance(0.7)
            extras = struct.pack(">QQ", self.pick(NUMBERS), self.pick(NUMBERS)) + (expiry if creates else b"\xff" * 4)
        elif self.chance(0.05):
            opcode, key, extras = self.pick([0x08, 0x18]), b"", self.pick([b"", bytes(4)])
        else:
            opcode, key, value = self.pick([0x1B, 0x1F, 0x50, 0xFE]), b"", self.pick([b"", b"body"])
        cas = int.from_bytes(CAS) if compares else 0
        return Command(packet(opcode, key, extras, value, cas, self.random.getrandbits(31)), key)

    def fatal_binary(self):
        """A request after which the server hangs up."""
        choices = [
            packet(0x07),
            packet(0x17),
            packet(self.pick([0x00, 0x01, 0x04, 0x05, 0x0E, 0x1C])),
            packet(self.pick([0x00, 0x04, 0x0A, 0x0B]), b"k0", bytes(4)),
            packet(0x01, b"k0", bytes(self.pick([0, 4, 12])), b"v"),
            packet(0x00, b"k" * 251),
            HEADER.pack(0x80, 0x01, 5, 8, 0, 0, 3, 0, 0) + bytes(13),
        ]
        return Command(self.pick(choices), closes=True)

    def batch(self):
        """Whether it is binary, and commands for one connection. All batches use the same keys."""
        kinds = self.pick([[self.text], [self.meta], [self.text, self.meta], [self.binary], [self.binary]])
        commands = [self.pick(kinds)() for _ in range(self.pick([1, 3, 10, 30, 100, 200]))]
        binary = kinds == [self.binary]
        if self.chance(0.05):
            commands.append(self.fatal_binary() if binary else Command(b"quit\r\n", closes=True))
        return binary, commands

    def cuts(self):
        """Where to cut a batch into packets, as shares of its length."""
        return sorted(self.random.random() for _ in range(self.pick([0, 1, 3, 10, 40])))
