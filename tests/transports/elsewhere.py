"""Makes this process look like macOS or Windows to the overlay. Trio keeps its real back end."""

import socket
import sys

LINUX_NAMES = ["SO_BINDTODEVICE", "AF_NETLINK", "MSG_ERRQUEUE", "IP_PKTINFO", "IP_RECVERR"]
POSIX_NAMES = ["IPV6_RECVPKTINFO", "IPV6_TCLASS", "CMSG_SPACE", "CMSG_LEN", "MSG_DONTWAIT"]


class Missing:
    def __get__(self, instance, owner):
        raise AttributeError("this system has no such method")


def pretend(patch, platform):
    patch.setattr(sys, "platform", platform)
    for name in LINUX_NAMES + (POSIX_NAMES if platform == "win32" else []):
        patch.delattr(socket, name, raising=False)
    if platform == "win32":
        for name in ("recvmsg", "sendmsg"):
            patch.setattr(socket.socket, name, Missing(), raising=False)
