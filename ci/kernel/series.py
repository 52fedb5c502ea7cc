#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Regenerates patches/ from linux-6.8.0/, or with --check fails if they differ.

A patch is the source of its own message and of its hunks in Linux's files.
Its number, its diffstat and the files that it adds are derived. If a later
patch has hunks in one of those files, the file is added without them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ADDED = ROOT / "linux-6.8.0"
# Only kernels whose own Rust lacks those abstractions get these.
STAND_INS = "stand_ins"
SECTION = re.compile(r"^(?=diff --git )", re.MULTILINE)


def name_of(section: str) -> str:
    return section.split("\n", 1)[0].split(" b/")[1]


def adds_file(section: str) -> bool:
    return "\n--- a/" not in section


def new_file_section(name: str, files: Path) -> str:
    if not (files / name).is_file():
        sys.exit(f"error: a patch adds {name}, which is not in {ADDED.name}/")
    lines = (files / name).read_text().splitlines()
    return (
        f"diff --git a/{name} b/{name}\nnew file mode 100644\n"
        f"--- /dev/null\n+++ b/{name}\n@@ -0,0 +1,{len(lines)} @@\n"
    ) + "".join(f"+{line}\n" for line in lines)


def diffstat(diff: str) -> str:
    command = ["git", "apply", "--stat", "--summary"]
    # Outside any repository, so that git takes the paths as they are.
    stat = subprocess.check_output(command, input=diff, text=True, cwd="/")
    return stat.replace(" \n", "\n")


def undo(section: str, files: Path) -> None:
    command = ["git", "apply", "--reverse"]
    env = os.environ | {"GIT_CEILING_DIRECTORIES": str(files.parent)}
    done = subprocess.run(command, input=section, text=True, cwd=files, env=env, check=False)
    if done.returncode:
        sys.exit(f"error: a patch's hunk no longer fits {ADDED.name}/{name_of(section)}")


def regenerate(text: str, number: str, files: Path) -> tuple[str, list[str]]:
    """Returns the patch as it should be, and the files that it adds.

    `files` holds our files as they are after the patch, and is taken back to before it.
    """
    head, *sections = SECTION.split(text)
    message = re.sub(r"\[PATCH[^]]*\]", f"[PATCH {number}]", head.split("\n---\n")[0], count=1)
    sections.sort(key=name_of)
    diff = "".join(new_file_section(name_of(s), files) if adds_file(s) else s for s in sections)
    added = [name_of(section) for section in sections if adds_file(section)]
    for section in sections:
        if not adds_file(section) and (files / name_of(section)).is_file():
            undo(section, files)
    return f"{message}\n---\n{diffstat(diff)}\n{diff}", added


def update(patches: list[Path], files: Path) -> list[str]:
    """Rewrites or checks one series, and returns the files that it adds."""
    covered = []
    for index, patch in reversed(list(enumerate(patches, 1))):
        text, added = regenerate(patch.read_text(), f"{index:02}/{len(patches):02}", files)
        covered += added
        if text == patch.read_text():
            continue
        if sys.argv[1:]:
            sys.exit(f"error: {patch.relative_to(ROOT)} is out of date: run make series")
        patch.write_text(text)
    return covered


def main() -> None:
    if sys.argv[1:] not in ([], ["--check"]):
        sys.exit("usage: series.py [--check]")
    sources = sorted(str(p.relative_to(ADDED)) for p in ADDED.rglob("*") if p.is_file())
    for series in sorted(p for p in (ROOT / "patches").iterdir() if p.is_dir()):
        with tempfile.TemporaryDirectory() as files:
            shutil.copytree(ADDED, files, dirs_exist_ok=True)
            covered = update(sorted(series.glob("*.patch")), Path(files))
        for name in sources:
            if covered.count(name) != 1 and (name in covered or STAND_INS not in name):
                sys.exit(
                    f"error: {covered.count(name)} patches in {series.relative_to(ROOT)} add "
                    f"{name}. End one with the line: diff --git a/{name} b/{name}"
                )


if __name__ == "__main__":
    main()
