#!/usr/bin/env python3
"""Lists what a script can rely on in the two programs, one fact a line.

The facts are the commands, their arguments, flags, choices and variables as `--help` shows them,
and the keys that the server takes from a configuration file. The argument is the folder of the
programs. released-flags.txt is this list for the release.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ENVIRONMENT = {name: value for name, value in os.environ.items() if "SENNITDB" not in name}
ENTRY = re.compile(r"^(?=\S|  \S|      --)", re.M)
FLAG = re.compile(r" +(?:(-\w)(?:, )?)?(--[\w-]+)?(?:[ =]?(\[?)=?<\S+)?")


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)


def details(name: str, entry: str) -> Iterator[str]:
    """The variable and the choices of a flag or an argument."""
    text = " ".join(entry.split())
    for variable in re.findall(r"\[env: (\w+)", text):
        yield f"{name} is also ${variable}"
    choices = re.findall(r"^ +- ([\w-]+)(?::|$)", entry, re.M)
    for listed in re.findall(r"\[possible values: (.*?)\]", text):
        choices += listed.split(", ")
    for choice in choices:
        yield f"{name} may be {choice}"


def flag_facts(command: str, entry: str) -> Iterator[str]:
    found = FLAG.match(entry)
    assert found is not None
    short, long, optional = found.groups()
    name = f"{command} {long or short}"
    if optional != "":
        yield f"{name} stands alone"
    if optional is not None:
        yield f"{name} takes a value"
    if short and long:
        yield f"{name} is also {short}"
    yield from details(name, entry)


def command_facts(program: Path, words: list[str]) -> Iterator[str]:
    shown = run(program, *words, "--help")
    shown.check_returncode()
    command, heading, arguments, needed = " ".join([program.name, *words]), "", 0, 0
    for entry in ENTRY.split(shown.stdout):
        if not entry.startswith(" "):
            heading = entry.strip()
        elif heading == "Commands:":
            if (word := entry.split()[0]) != "help":
                yield from command_facts(program, [*words, word])
        elif heading == "Arguments:":
            arguments += 1
            needed += entry.lstrip().startswith("<")
            yield from details(f"{command} argument {arguments}", entry)
        elif entry.lstrip().startswith("-"):
            yield from flag_facts(command, entry)
    for count in range(needed, arguments + 1):
        yield f"{command} takes {count} argument(s)"
    # The usage line spells out just the flags that must be given.
    usage = re.findall(r"^Usage: .*", shown.stdout, re.M)[0]
    yield f"{command} needs {' '.join(re.findall(r'(?<= )--[a-z-]+', usage)) or 'no flag'}"


def setting_facts(server: Path, flags: list[str]) -> Iterator[str]:
    """A key is known if the server objects to its value, which no setting can have."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "sennitdb.toml"
        for key in sorted({*flags, *(flag.replace("-", "_") for flag in flags)}):
            file.write_text(f"{key} = []")
            refusal = run(server, "--config", file, "--listen=127.0.0.1:0", "--durability=off")
            if "must be a single value" in refusal.stderr:
                yield f"{server.name} has the setting {key}"


def main(programs: Path) -> None:
    server = programs / "sennitdb-server"
    facts = list(command_facts(server, []))
    flags = re.findall(r" --(\S+) takes a value", "\n".join(facts))
    facts += [*setting_facts(server, flags), *command_facts(programs / "sennitdb", [])]
    print(*facts, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
