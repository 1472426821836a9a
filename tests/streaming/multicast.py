"""Run inside a new network namespace: prints what listeners hear of datagrams sent to groups."""

import json
import socket
import subprocess

from trackbeam.errors import TrackbeamError
from trackbeam.queues.udp import Listener

# Two networks, each a cable whose both ends are in this namespace.
NETWORKS = """
link set lo up
link add one type veth peer name one-end
link add two type veth peer name two-end
address add 192.0.2.1/25 dev one
address add 192.0.2.2/25 dev one
address add 192.0.2.129/25 dev two
link set one up
link set one-end up
link set two up
link set two-end up
"""
GROUP, OTHER, PORT = "239.255.0.1", "239.255.0.2", 8600


def send(sender, group, port=PORT):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radar:
        radar.bind((sender, 0))
        radar.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sender))
        radar.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        radar.sendto(group.encode(), (group, port))


def heard(listener):
    return sorted(
        f"{each.sender} {each.value.decode()}" for each in iter(lambda: listener.receive(0.3), None)
    )


def main():
    links = json.loads(subprocess.check_output(["ip", "-json", "link", "show", "up"]))
    assert not any(links), "This must run in a namespace of its own."
    subprocess.run(["ip", "-batch", "-"], input=NETWORKS.lstrip(), text=True, check=True)
    url, results = f"udp://{GROUP}:{PORT}", {}
    try:
        Listener(url)
    except TrackbeamError as error:
        results["no route"] = str(error)
    listeners = {
        "one": Listener(url, "one"),
        "two": Listener(url, "two"),
        "source": Listener(url, "one", "192.0.2.2"),
        "other": Listener(f"udp://{OTHER}:{PORT}", "one"),
    }
    for sender in ("192.0.2.1", "192.0.2.2", "192.0.2.129"):
        send(sender, GROUP)
    send("192.0.2.1", OTHER)
    for port, option in enumerate(("SO_REUSEADDR", "SO_REUSEPORT"), PORT + 1):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as display:
            display.setsockopt(socket.SOL_SOCKET, getattr(socket, option), 1)
            display.bind(("", port))
            listeners[f"beside {option}"] = Listener(f"udp://{GROUP}:{port}", "one")
            send("192.0.2.1", GROUP, port)
    print(json.dumps(results | {name: heard(each) for name, each in listeners.items()}))


if __name__ == "__main__":
    main()
