#!/usr/bin/env python3
"""A client of the maepd socket, with only the standard library.

Usage: client.py PEER TEXT

Pings PEER, sends it TEXT, and prints its next message. It uses the daemon in $MAEP_HOME, or else ~/.maep.
"""

import collections
import json
import os
import socket
import sys


class MaepError(Exception):
    """`symbol` is a word for programs, such as ERR_UNKNOWN_PEER."""

    def __init__(self, symbol, details):
        super().__init__(f"{details} ({symbol})")
        self.symbol = symbol


class Node:
    def __init__(self, home=None, timeout=60):
        home = home or os.environ.get("MAEP_HOME") or os.path.expanduser("~/.maep")
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(timeout)
        try:
            self._socket.connect(os.path.join(home, "maepd.sock"))
        except OSError as error:
            self._socket.close()
            raise MaepError("ERR_NO_DAEMON", f'No daemon answers in {home}. Run "maepd start".') from error
        self._lines = self._socket.makefile("rb")
        self._messages = collections.deque()
        self._last_id = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._lines.close()
        self._socket.close()

    def request(self, method, /, **params):
        """Gives the result of any method of docs/socket.md, or raises its error."""
        self._last_id += 1
        request = {"jsonrpc": "2.0", "id": self._last_id, "method": method, "params": params}
        self._socket.sendall(json.dumps(request).encode() + b"\n")
        answer = self._read()
        while "method" in answer:
            answer = self._read()
        if "error" in answer:
            raise MaepError(answer["error"]["message"], answer["error"]["data"]["details"])
        return answer["result"]

    def inbox(self):
        """Yields the backlog, and then each new message. Each stays in the inbox until `inbox.ack`."""
        self.request("inbox.subscribe")
        while True:
            while not self._messages:
                self._read()
            yield self._messages.popleft()

    def _read(self):
        line = self._lines.readline()
        if not line.endswith(b"\n"):
            raise MaepError("ERR_CLOSED", "The daemon has stopped.")
        value = json.loads(line)
        # A notification can arrive while an answer is awaited.
        if value.get("method") == "inbox.message":
            self._messages.append(value["params"])
        return value


def main(peer, text):
    with Node() as node:
        peer_id = node.request("contacts.show", peer=peer)["peer_id"]
        node.request("peer.call", to=peer, method="agent.ping", timeout_ms=30_000)
        sent = node.request("message.send", to=peer, body={"text": text})
        print(node.request("message.wait", msg_id=sent["msg_id"], timeout_ms=30_000)["state"])
        reply = next(message for message in node.inbox() if message["from"] == peer_id)
        # As JSON, so that nothing in it can give orders to the terminal.
        print(json.dumps(reply["body"]), flush=True)
        node.request("inbox.ack", msg_ids=[reply["msg_id"]])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except MaepError as failure:
        sys.exit(f"client.py: {json.dumps(str(failure))[1:-1]}")
    except socket.timeout:
        sys.exit("client.py: nothing came for a minute")
