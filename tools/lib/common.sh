# shellcheck shell=bash
# Paths and messages that every script in tools/ shares.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# Kernels and guest programs live outside the checkout, so that a fresh clone reuses them.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/scx_llzl
target=${CARGO_TARGET_DIR:-$root/target}
export root cache target
mkdir -p "$cache"

say() { echo "==> $*" >&2; }

die() {
	echo "error: $*" >&2
	exit 1
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# locked NAME COMMAND...: run COMMAND while no other script runs the step NAME.
locked() {
	(
		flock 9
		"${@:2}"
	) 9>"$cache/$1.lock"
}
