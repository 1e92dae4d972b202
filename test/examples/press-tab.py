"""Types lines into a real shell on a terminal, presses Tab at each, and prints the arguments that result, as JSON.

Usage: press-tab.py SHELL LINE...
"""

import json
import os
import pty
import re
import sys

shell, *lines = sys.argv[1:]
SHOW = "printf '<%s>' \"$@\"; echo ' SH''OWN'"
START, SETUP = {
    "bash": (["--norc"], f'eval "$(maepd completion bash)"; show() {{ {SHOW}; }}'),
    "zsh": (["-f"], f'bindkey -e; autoload compinit; compinit -uD; eval "$(maepd completion zsh)"; show() {{ {SHOW}; }}'),
    "fish": (["--no-config"], "maepd completion fish | source; function show; " + SHOW.replace('"$@"', "$argv") + "; end"),
}[shell]

pid, terminal = pty.fork()
if pid == 0:
    os.execvp(shell, [shell, *START, "-i"])


def enter(keys):
    os.write(terminal, keys.encode() + b"\r")
    seen = b""
    while b" SHOWN" not in seen:
        seen += os.read(terminal, 65536)
    return re.findall("<(.*?)>", re.search("<maepd>.* SHOWN", seen.decode())[0])[1:]


enter(f"{SETUP}; show maepd")
# Ctrl-A goes to the start of the line, where "show" keeps the completed command from running.
print(json.dumps([enter(f"{line}\t\x01show ") for line in lines]))
os.kill(pid, 9)
