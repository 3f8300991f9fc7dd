"""Separate hosts on one Linux machine, joined by a switch that has no way out. Needs root.

Each host is a set of namespaces: its own network, host name, process ids and scratch folder. All of
them, and every process in them, end with this process.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

from workflows.cluster.storage import NO_LOOK_UPS, ROOT

TOOLS = ("unshare", "nsenter", "ip", "nft", "vde_switch", "wirefilter")
PACKAGES = "util-linux iproute2 nftables vde-switch vde-wirefilter"
_NAMESPACES = ("--net", "--uts", "--pid", "--mount")
_SUBNET = "10.77.0"


def can_build() -> bool:
    """Return whether this process has the tools and the privileges to make hosts."""
    if not all(map(shutil.which, TOOLS)):
        return False
    in_namespaces = ["unshare", *_NAMESPACES, "--fork", "--mount-proc"]
    make_tap = ["ip", "tuntap", "add", "mode", "tap"]
    return subprocess.run([*in_namespaces, *make_tap], capture_output=True).returncode == 0


@dataclass(frozen=True)
class Host:
    name: str
    address: str
    pid: int
    folder: Path

    @property
    def prefix(self) -> list[str]:
        """The words that make a command run on this host, in its working and temporary folders."""
        own = {"TMPDIR": self.folder / "tmp", "PYTHONPATH": ROOT, **NO_LOOK_UPS}
        proxies = [f"--unset={name}" for name in os.environ if name.lower().endswith("_proxy")]
        settings = [f"--chdir={self.folder}/work", *proxies, *(f"{k}={v}" for k, v in own.items())]
        return ["nsenter", "--target", str(self.pid), *_NAMESPACES, "env", *settings]

    def shell(self, script: str) -> str:
        return subprocess.check_output([*self.prefix, "sh", "-ec", script], text=True)

    def cut_off(self, other: "Host", counting: "Host") -> None:
        """Drop all packets to and from `other`, and count the bytes sent to `counting`."""
        self.shell(f"""nft -f - <<END
            table ip cut {{
                counter sent {{}}
                chain out {{
                    type filter hook output priority 0
                    ip daddr {other.address} drop
                    ip daddr {counting.address} counter name sent
                }}
                chain in {{
                    type filter hook input priority 0
                    ip saddr {other.address} drop
                }}
            }}\nEND""")

    def bytes_since_cut(self) -> int:
        return int(self.shell("nft list counter ip cut sent").split("bytes")[1].split()[0])


class Network:
    def __init__(self, names: Sequence[str], scratch: Path, stack: ExitStack) -> None:
        self._scratch, self._stack = scratch, stack
        addresses = {name: f"{_SUBNET}.{number}" for number, name in enumerate(names, 1)}
        known = {"localhost": "127.0.0.1", **addresses}
        (scratch / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in known.items()))
        (scratch / "private").mkdir()
        self._switch = self._boot("switch", "")
        self._switch.shell("ip link add switch up type bridge")
        self.hosts = {name: self._boot(name, address) for name, address in addresses.items()}
        for host in self.hosts.values():
            cable = (
                f"ip link add name {host.name} netns {self._switch.pid} type veth peer name eth0"
            )
            subprocess.run([*cable.split(), "netns", str(host.pid)], check=True)
            self._switch.shell(f"ip link set dev {host.name} master switch up")
            host.shell(f"ip address add {host.address}/24 dev eth0; ip link set eth0 up")

    def _boot(self, name: str, address: str) -> Host:
        private = self._scratch / "private"
        folder = private / name
        script = (
            f"echo {name} > /proc/sys/kernel/hostname; ip link set lo up; "
            f"mount --bind {self._scratch}/hosts /etc/hosts; mount -t tmpfs tmpfs {private}; "
            f"mkdir -p {folder}/work {folder}/tmp; echo up; exec cat"
        )
        command = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        first = self._stack.enter_context(
            subprocess.Popen([*command, "sh", "-ec", script], **pipes)
        )
        if first.stdout.readline() != b"up\n":
            raise RuntimeError(f"The host {name} did not start.")
        return Host(name, address, psutil.Process(first.pid).children()[0].pid, folder)

    def start(self, host: Host, command: Sequence[str], log: IO[bytes]) -> None:
        """Run a server until its host ends."""
        subprocess.Popen([*host.prefix, *command], stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def delay(self, milliseconds: float) -> None:
        """Hold every packet between two hosts this long: half on the cable of each.

        This uses VDE's wirefilter, since many kernels for virtual machines lack netem.
        """
        for number, name in enumerate(self.hosts):
            near, far, side = f"near{number}", f"far{number}", f"side{number}"
            self._switch.shell(f"""
                ip tuntap add {near} mode tap; ip tuntap add {far} mode tap
                ip link add {side} up type bridge
                ip link set dev {name} master {side}; ip link set {near} master {side} up
                ip link set {far} master switch up
                exec </dev/null >{side}.log 2>&1
                vde_switch --daemon --hub --tap {near} --sock "$PWD/{side}"
                setsid -f sh -c \\
                    "sleep infinity | wirefilter -v $PWD/{side}:tap://{far} -d {milliseconds / 2}"
            """)


@contextmanager
def network_of(names: Sequence[str]) -> Iterator[Network]:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        yield Network(names, Path(scratch), stack)
