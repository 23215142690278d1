"""A worker serves many connections at a time, and hears of each one's input only once."""

import contextlib
import os
import signal
import socket
import unittest

from harness import Server


class Rounds(unittest.TestCase):
    def setUp(self):
        self.server = self.enterContext(Server("-t", 1))

    def connect(self):
        client = self.enterContext(socket.create_connection(("127.0.0.1", self.server.port), timeout=60))
        replies = self.enterContext(client.makefile("rb"))
        client.sendall(b"mn\r\n")
        self.assertEqual(replies.readline(), b"MN\r\n")
        return client, replies

    @contextlib.contextmanager
    def all_at_once(self):
        """What is sent meanwhile comes to the worker in one poll."""
        self.server.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.server.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.server.process.send_signal(signal.SIGCONT)

    def test_each_gets_its_own_replies_whatever_the_others_do(self):
        clients = [self.connect() for _ in range(60)]
        values = [bytes([65 + n % 26]) * [1, 900, 7000, 20_000, 50_000][n % 5] for n in range(60)]
        requests = [b"ms k%d %d q\r\n%s\r\nmg k%d v\r\n" % (n, len(v), v, n) for n, v in enumerate(values)]
        for half in (slice(None, 11), slice(11, None)):
            leavers = [self.connect()[0] for _ in range(10)]
            with self.all_at_once():
                for number, ((client, _), request) in enumerate(zip(clients, requests, strict=True)):
                    client.sendall(request[half])
                    if number % 6 == 0:
                        leavers.pop().shutdown(socket.SHUT_RDWR)
            self.connect()
        for (_, replies), value in zip(clients, values, strict=True):
            wanted = b"VA %d\r\n%s\r\n" % (len(value), value)
            self.assertEqual(replies.read(len(wanted)), wanted)

    def test_a_request_that_comes_with_the_end_of_input_is_answered_and_closed(self):
        client, replies = self.connect()
        with self.all_at_once():
            client.sendall(b"get absent\r\n")
            client.shutdown(socket.SHUT_WR)
        self.assertEqual(replies.read(), b"END\r\n")
