#!/usr/bin/env python3
"""Checks that every crate in the binary has a licence that we accept. With --notices, prints their licences."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

PERMISSIVE = {
    "0BSD",
    "Apache-2.0",
    "Apache-2.0 WITH LLVM-exception",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
}
# The MPL binds only the crate's own files, which are used unmodified. The notices say where their source is.
EXCEPTIONS = {("imbl", "MPL-2.0+"), ("imbl-sized-chunks", "MPL-2.0+")}


def allowed(expression: str) -> bool:
    """Whether an SPDX expression can be met with permissive licences alone.

    >>> [allowed(text) for text in ("MIT/GPL-3.0", "MIT AND (GPL-3.0 OR ISC)", "(MIT OR ISC) AND GPL-3.0", "")]
    [True, True, False, False]
    """
    while group := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(group[0], "MIT" if allowed(group[1]) else "refused")
    choices = re.split(r" OR |/", expression)
    return any(all(part.strip() in PERMISSIVE for part in choice.split(" AND ")) for choice in choices)


def cargo(*arguments: str) -> str:
    command = [os.environ.get("CARGO", "cargo"), *arguments, "--locked"]
    return subprocess.check_output(command, cwd=Path(__file__).parent.parent, text=True)


def shipped_crates() -> list[dict[str, Any]]:
    tree = cargo("tree", "--package=baxos", "--edges=normal", "--prefix=none")
    shipped = {tuple(line.split()[:2]) for line in tree.splitlines()}
    packages = json.loads(cargo("metadata", "--format-version=1", "--filter-platform=host-tuple"))["packages"]
    return [crate for crate in packages if crate["source"] and (crate["name"], f"v{crate['version']}") in shipped]


def main() -> None:
    crates = shipped_crates()
    licences = {(crate["name"], crate["license"] or "") for crate in crates} - EXCEPTIONS
    refused = [f"{name}: {licence}" for name, licence in sorted(licences) if not allowed(licence)]
    if refused:
        sys.exit("\n".join(["These dependencies have no licence that we accept:", *refused]))
    if sys.argv[1:] != ["--notices"]:
        print(f"All {len(crates)} crates in the binary have a licence that we accept.")
        return
    for crate in crates:
        print(f"==== {crate['name']} {crate['version']} ({crate['license']}) {crate['repository'] or ''}\n")
        for path in sorted(Path(crate["manifest_path"]).parent.iterdir()):
            if path.is_file() and re.match(r"(?i)licen[cs]e|copying|notice", path.name):
                print(path.read_text(errors="replace"))


if __name__ == "__main__":
    main()
