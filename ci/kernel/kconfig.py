#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Merges kernel configs, and explains why Kconfig dropped an option.

kconfig.py merge CONFIG FRAGMENT
kconfig.py check TREE CONFIG FRAGMENT...
kconfig.py diff BEFORE AFTER
"""

import lzma
import re
import subprocess
import sys
import zlib
from pathlib import Path

SETTING = re.compile(r"CONFIG_(\w+)\s*=\s*(.*)|#\s*CONFIG_(\w+)\s+is\s+not\s+set\b.*")
# A quoted string or one word, and then perhaps a comment
VALUE = re.compile(r'("(?:[^"\\]|\\.)*"|[^\s"#]+)\s*(?:#.*)?')
NUMBER = re.compile(r"-?[0-9]+|(0x)?[0-9a-f]+", re.IGNORECASE)
TRISTATES = {"y": "y", "yes": "y", "m": "m", "n": "n", "no": "n"}
SYMBOL = re.compile(r"\b[A-Z][A-Z0-9_]*\b")


def text_of(path: Path) -> str:
    """Reads a config as Debian ships it (xz), as /proc shows it (gzip), or as typed."""
    data = path.read_bytes()
    if data.startswith(b"\xfd7zXZ"):
        data = lzma.decompress(data)
    elif data.startswith(b"\x1f\x8b"):
        data = zlib.decompress(data, wbits=31)
    return data.decode(
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )


def value_of(text: str) -> str:
    """Returns a value as Kconfig writes it. Kconfig would put its default for a malformed one."""
    value = found[1] if (found := VALUE.fullmatch(text)) else ""
    if tristate := TRISTATES.get(value.lower()):
        return tristate
    if tristate := TRISTATES.get(value.strip("\"'").lower()):
        raise ValueError(f"write {tristate} without quotes")
    if not (value.startswith('"') or NUMBER.fullmatch(value)):
        raise ValueError('expected y, m, n, a number or a "string"')
    return value


def read(path: Path) -> dict[str, str]:
    values = {}
    for number, line in enumerate(map(str.strip, text_of(path).splitlines()), 1):
        if setting := SETTING.fullmatch(line):
            try:
                values[setting[1] or setting[3]] = value_of(setting[2]) if setting[1] else "n"
            except ValueError as error:
                sys.exit(f"error: {path}:{number}: CONFIG_{setting[1]} is {setting[2]!r}: {error}")
        elif line and not line.startswith("#"):
            sys.exit(f"error: {path}:{number}: expected CONFIG_NAME=value, found {line[:60]!r}")
    return values


def merge(config: Path, fragment: Path) -> None:
    if not (added := read(fragment)):
        sys.exit(f"error: {fragment} sets no option")
    values = read(config) | added
    lines = (
        f"# CONFIG_{k} is not set" if v == "n" else f"CONFIG_{k}={v}" for k, v in values.items()
    )
    config.write_text("\n".join(lines) + "\n")


def dependencies(tree: Path, option: str) -> list[str] | None:
    """Returns the option's "depends on" expressions, or None if this tree lacks it."""
    search = ["grep", "-rlE", "--include=Kconfig*", f"^(menu)?config {option}$", str(tree)]
    files = subprocess.run(search, capture_output=True, text=True, check=False).stdout.splitlines()
    if not files:
        return None
    text = Path(files[0]).read_text().replace("\\\n", " ")
    entry = re.split(f"(?m)^(?:menu)?config {option}\n", text)[1]
    return re.findall(r"depends on ([^#\n]+)", re.split(r"(?m)^\S|^\s*help$", entry)[0])


def holds(expression: str, values: dict[str, str]) -> bool:
    """Evaluates a Kconfig expression. What is not a plain one counts as true."""

    def number(symbol: re.Match[str]) -> str:
        value = values.get(symbol[0], "n")
        return value if value.isdigit() else str(int(value != "n"))

    python = SYMBOL.sub(number, expression)
    if not re.fullmatch(r"([\d\s()!]|&&|\|\||[<>]=?)+", python):
        return True
    return bool(eval(python.replace("&&", " and ").replace("||", " or ").replace("!", " not ")))


def kind_of(value: str) -> str:
    return "tristate" if value in TRISTATES else "string" if value.startswith('"') else "number"


def check(tree: Path, config: Path, fragments: list[Path]) -> None:
    values = read(config)
    wanted = {k: v for fragment in fragments for k, v in read(fragment).items()}
    errors = [
        f"error: Kconfig ignored CONFIG_{k}={v}, which is of another type than its {values[k]}"
        for k, v in wanted.items()
        if v != "n" and k in values and kind_of(v) != kind_of(values[k])
    ]
    enough = {"y": ["y"], "m": ["y", "m"]}
    for option in (k for k, v in wanted.items() if v in enough and values.get(k) not in enough[v]):
        if (needs := dependencies(tree, option)) is None:
            continue
        errors.append(f"error: Kconfig dropped CONFIG_{option}")
        for expression in (need for need in needs if not holds(need, values)):
            state = ", ".join(
                f"CONFIG_{s}={values.get(s, 'n')}" for s in SYMBOL.findall(expression)
            )
            errors.append(f"  it depends on {expression.strip()}, and the config has {state}")
    if errors:
        sys.exit("\n".join(errors))


def diff(before: Path, after: Path) -> None:
    old, new = read(before), read(after)
    for option in sorted(old.keys() | new.keys()):
        if (was := old.get(option, "n")) != (now := new.get(option, "n")):
            print(f"CONFIG_{option} {was} -> {now}")


def main() -> None:
    match sys.argv[1:]:
        case ["merge", config, fragment]:
            merge(Path(config), Path(fragment))
        case ["check", tree, config, *fragments]:
            check(Path(tree), Path(config), [Path(fragment) for fragment in fragments])
        case ["diff", before, after]:
            diff(Path(before), Path(after))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
