"""Hosts with addresses that are not private, and a second namespace that no censor touches.

The probe and all the servers live in the tests' own namespace. The control lives across a veth
pair, so a server or the firewall tells the two apart by their addresses. Neither has a route out.
"""

import os
import subprocess
from contextlib import ExitStack, closing

from tests.ooniprobe_ctl.simulation.authority import Authority
from tests.ooniprobe_ctl.simulation.servers import DnsServer, TcpServer, news, secured
from tests.support import network
from tests.support.daemons import wait_for
from tests.support.needs import program

# A retired anycast range, which counts as public and is nobody's.
_PREFIX = "192.88.99"
_DEVICE = "simulation"
GATEWAY, CONTROL = f"{_PREFIX}.1", f"{_PREFIX}.2"


def censored(by, otherwise):
    """A behaviour that is ``by`` for all but the control."""
    return lambda visit: (otherwise if visit.peer == CONTROL else by)(visit)


class Internet(ExitStack):
    def __init__(self, directory):
        super().__init__()
        network.require_isolation()
        self.directory = directory
        self.authority = Authority(directory / "authority.pem")
        self.stranger = Authority(directory / "stranger.pem")
        self._hosts = iter(range(3, 255))
        self.servers = {}

    def __enter__(self):
        with ExitStack() as undo:
            undo.push(self)
            self._connect_control()
            self._firewall("add table ip simulation")
            self.callback(self._firewall, "delete table ip simulation")
            self._firewall("add chain ip simulation in { type filter hook input priority 0; }")
            self.true_dns = self.enter_context(closing(DnsServer({}, self.address(), 53)))
            self.probe_dns = self.enter_context(closing(DnsServer({}, self.address(), 53)))
            undo.pop_all()
        return self

    def _connect_control(self):
        # It holds the namespace open until its input closes.
        command = [program("unshare", "util-linux"), "--net", "cat"]
        holder = self.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
        namespace = f"/proc/{holder.pid}/ns/net"
        wait_for(lambda: os.readlink(namespace) != os.readlink("/proc/thread-self/ns/net"))
        self.at_control = [program("nsenter", "util-linux"), f"--net={namespace}"]
        network.ip("link", "add", _DEVICE, "up", "type", "veth", "peer", "far", "netns", str(holder.pid))
        self.callback(network.ip, "link", "delete", _DEVICE)
        network.ip("address", "add", f"{GATEWAY}/24", "dev", _DEVICE)
        setup = f"address add {CONTROL}/24 dev far\nlink set far up\nlink set lo up\n"
        setup += f"route add default via {GATEWAY}\n"
        subprocess.run([*self.at_control, program("ip"), "-batch", "-"], input=setup, text=True, check=True)

    def _firewall(self, command):
        subprocess.run([program("nft", "nftables"), command], check=True)

    def address(self, chosen=None):
        """Bring up a new host."""
        address = chosen or f"{_PREFIX}.{next(self._hosts)}"
        network.ip("address", "add", f"{address}/32", "dev", _DEVICE)
        return address

    def serve(self, behaviour, address, port):
        self.servers[address, port] = self.enter_context(closing(TcpServer(behaviour, address, port)))
        return self.servers[address, port]

    def host(self, name, behaviour=news, *, tls=None, middlebox=None, address=None):
        """A server on ports 80 and 443. ``middlebox`` takes the probe's connections that show ``name``."""
        address = self.address(address)
        for port, serve in ((80, behaviour), (443, secured(tls or self.authority.issue(name), behaviour))):
            self.serve(_behind(middlebox, name, serve) if middlebox else serve, address, port)
        return address

    def site(self, name, behaviour=news, **options):
        """A `host` that everyone can look up."""
        address = self.host(name, behaviour, **options)
        self.publish(name, [address])
        return address

    def publish(self, name, answer):
        self.true_dns.zone[name] = self.probe_dns.zone[name] = answer

    def forge(self, name, answer):
        self.probe_dns.zone[name] = answer

    def block(self, address, action):
        """``action`` is nftables' word for what happens to the probe's packets."""
        self._firewall(
            f"add rule ip simulation in ip daddr {address} ip saddr != {CONTROL} tcp flags == syn {action}"
        )

    def resolving_by(self, server):
        """A command prefix under which the system's resolver asks ``server``."""
        settings = self.directory / f"resolv-{server.endpoint[0]}.conf"
        settings.write_text(f"nameserver {server.endpoint[0]}\n")
        switch = self.directory / "nsswitch.conf"
        switch.write_text("hosts: dns\n")
        script = f"mount --bind {settings} /etc/resolv.conf && mount --bind {switch} /etc/nsswitch.conf"
        return [program("unshare", "util-linux"), "--mount", "sh", "-c", f'{script} && exec "$@"', "sh"]

    def start_helpers(self, daemons, *arguments):
        """ooni-helpers, at the control's address."""
        arguments = ["--listen", f"{CONTROL}:0", "--ca-file", self.authority.file, *arguments]
        wrapper = [*self.at_control, *self.resolving_by(self.true_dns)]
        return daemons.start("ooni-helpers", *arguments, wrapper=wrapper)


def _behind(middlebox, name, server):
    return censored(lambda visit: (middlebox if name.encode() in visit.peek() else server)(visit), server)
