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

# use_arch ARCH: build for and emulate this architecture, named as Debian names it.
# $sysroot holds its libraries and programs, and is empty for the host's own.
# shellcheck disable=SC2034
use_arch() {
	case $1 in
	amd64) cpu=x86_64 ;;
	arm64) cpu=aarch64 ;;
	*) die "the lab has no architecture '$1'; it has amd64 and arm64" ;;
	esac
	arch=$1 triplet=$cpu-linux-gnu rust_target=$cpu-unknown-linux-gnu sysroot='' built=$target
	[ "$arch" = "$host_arch" ] || sysroot=$cache/sysroot-$arch built=$target/$arch/$rust_target
}

host_arch=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
use_arch "$host_arch"
