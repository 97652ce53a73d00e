"""A real redis-server on loopback, and a blocking client to look inside it."""

import socket
import subprocess
from contextlib import suppress

import hiredis

from tests.support.daemons import wait_for
from tests.support.needs import program
from tests.support.network import free_port


class RedisServer:
    """``with RedisServer(folder) as redis``. It keeps nothing across a restart."""

    def __init__(self, directory, *arguments, password=None):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._password = password
        self._command = [program("redis-server"), "--port", self.port, "--bind", "127.0.0.1", "--save", ""]
        self._command += ["--dir", directory, "--logfile", "redis.log", *arguments]
        self._command += ["--requirepass", password] if password else []

    def start(self):
        self.process = subprocess.Popen(list(map(str, self._command)))
        wait_for(self._answers, what="Redis to answer")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def call(self, *command):
        commands = [("AUTH", self._password)] * bool(self._password) + [command]
        reader = hiredis.Reader()
        with socket.create_connection(("127.0.0.1", self.port), 10) as connection:
            for each in commands:
                connection.sendall(hiredis.pack_command(each))
                while (reply := reader.gets()) is False:
                    reader.feed(connection.recv(2**16))
        assert not isinstance(reply, hiredis.ReplyError), reply
        return reply

    def contents(self):
        """Every key, with its value as a list of byte strings."""
        readers = {
            b"string": ("GET",),
            b"set": ("SMEMBERS",),
            b"hash": ("HGETALL",),
            b"zset": ("ZRANGE", 0, -1),
        }
        found = {}
        for key in self.call("KEYS", "*"):
            name, *arguments = readers.get(self.call("TYPE", key), ("GET",))
            value = self.call(name, key, *arguments)
            found[key] = value if isinstance(value, list) else [value or b""]
        return found

    def _answers(self):
        assert self.process.poll() is None, "redis-server exited; see redis.log"
        with suppress(OSError):
            return self.call("PING")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()
