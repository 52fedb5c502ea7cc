#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The linters that need no built kernel. ci/suites/01-kernel-code.sh has the others.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

cd "$ROOT"
venv=$BUILD/venv
files() { find . \( -name .git -o -name target -o -path ./build -o -samefile "$BUILD" \) -prune -o -name "$1" -print; }

if ! cmp -s ci/test/requirements.txt "$venv/requirements.txt"; then
	say "Installing $(paste -sd' ' <(grep -v '^#' ci/test/requirements.txt)) into $venv"
	python3 -m venv "$venv"
	"$venv/bin/pip" install -q -r ci/test/requirements.txt
	cp ci/test/requirements.txt "$venv"
fi

say "The series against linux-6.8.0/"
ci/kernel/series.py --check

say "checkpatch"
ci/kernel/source.sh
# Two remarks don't apply: MAINTAINERS' mm and Rust entries cover the new files, and the
# interface prescribes ENOSYS.
# Inside a repository, checkpatch would take a tracked patch for a source file.
find "$ROOT/patches" -name '*.patch' -type f | sort | env -C / xargs -n 3 -P "$(nproc)" \
	"$WORK/linux/scripts/checkpatch.pl" --root="$WORK/linux" --quiet --strict \
	--ignore FILE_PATH_CHANGES,ENOSYS

say "rustfmt"
files '*.rs' | xargs rustfmt --edition 2021 --check

say "shellcheck"
{ files '*.sh' && echo .ci/run; } | xargs shellcheck -x

say "ruff and mypy"
files '*.py' | xargs "$venv/bin/ruff" check --quiet --no-cache
files '*.py' | xargs "$venv/bin/ruff" format --quiet --no-cache --check
files '*.py' | grep -v test | xargs "$venv/bin/mypy" --strict --cache-dir "$BUILD/mypy"

say "clippy"
cargo clippy --release --workspace --all-targets --locked --quiet -- -D warnings
cargo clippy --release -p move-pages2 --no-default-features --locked --quiet -- -D warnings
cargo clippy --release --manifest-path tests/userspace/no-std/Cargo.toml --target-dir "$BUILD/no-std" \
	--locked --quiet -- -D warnings
