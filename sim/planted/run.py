#!/usr/bin/env python3
"""Plants each bug of bugs.toml in a copy of the tree, and requires that the tests named for it catch it.

The copy holds all the bugs, each behind a switch in the environment, so it is built only once.
usage: run.py [BUG...]
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
COPY = TARGET / "planted"
SWITCH = "BAXOS_PLANTED"
SEEDS = "seeds::two_thousand"


@dataclass(frozen=True)
class Bug:
    name: str
    file: str
    sound: str
    planted: str
    tests: list[str]
    complaint: str


def substitute(path: Path, old: str, new: str) -> None:
    """Replaces the one place where `old` stands, however its lines are broken."""
    text, count = re.subn(r"\s*".join(map(re.escape, old.split())), lambda _: new, path.read_text())
    if count != 1:
        sys.exit(f"{path.relative_to(COPY)} has {count} places, not one, that read: {old}")
    path.write_text(text)


def build(bugs: list[Bug]) -> str:
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(ROOT, COPY, symlinks=True, ignore=shutil.ignore_patterns("target", TARGET.name, ".git"))
    for bug in bugs:
        switch = f'std::env::var_os("{SWITCH}").is_some_and(|name| name == "{bug.name}")'
        substitute(COPY / bug.file, bug.sound, bug.planted.replace("PLANTED", switch))
    # The build shares the real one's dependencies. Another version, and no program, keep it from sharing anything else.
    version = tomllib.loads((COPY / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    manifest = COPY / "consensus/Cargo.toml"
    manifest.write_text(manifest.read_text().replace("\nversion.workspace = true", f'\nversion = "{version}+planted"'))
    (COPY / "sim/src/main.rs").unlink()
    # With fewer packages than the whole workspace, Cargo would choose other features and build dependencies again.
    command = [os.environ.get("CARGO", "cargo"), "test", "--no-run", "--workspace", "--test", "evidence"]
    command += ["--manifest-path", str(COPY / "Cargo.toml"), "--target-dir", str(TARGET)]
    command += ["--message-format", "json-render-diagnostics"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    messages = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    return str(next(it["executable"] for it in messages if it.get("target", {}).get("name") == "evidence"))


def run(program: str, tests: list[str], bug: str) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {SWITCH: bug, "RUST_BACKTRACE": "0"}
    command = [program, "--nocapture", *tests]
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def is_caught(program: str, bug: Bug, test: str) -> bool:
    result = run(program, [test], bug.name)
    complaint = re.search(bug.complaint, result.stdout) if result.returncode != 0 else None
    if not complaint:
        print(f"{result.stdout[-2000:]}\nMISSED {bug.name}: {test} did not fail with '{bug.complaint}'", flush=True)
        return False
    seed = re.search(r"Seed (\d+) failed", result.stdout)
    print(f"caught {bug.name:28} by {f'seed {seed[1]}' if seed else test}: {complaint[0]}", flush=True)
    return True


def main() -> int:
    bugs = [Bug(name, **bug) for name, bug in tomllib.loads((ROOT / "sim/planted/bugs.toml").read_text()).items()]
    if unknown := set(sys.argv[1:]) - {bug.name for bug in bugs}:
        sys.exit(f"There is no bug named {', '.join(sorted(unknown))} in sim/planted/bugs.toml.")
    program = build(bugs)
    bugs = [bug for bug in bugs if bug.name in sys.argv[1:] or not sys.argv[1:]]
    # A few seeds stand in for the 2,000, which the quick tier runs.
    control = run(program, ["seeds::a_seed", *{test for bug in bugs for test in bug.tests} - {SEEDS}], "none")
    if control.returncode != 0:
        sys.exit(f"{control.stdout}\nThe copy fails with no bug switched on.")
    return 0 if all([is_caught(program, bug, test) for bug in bugs for test in bug.tests]) else 1


if __name__ == "__main__":
    sys.exit(main())
