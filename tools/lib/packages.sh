# shellcheck shell=bash disable=SC2154
# Debian packages: those installed on this machine, and those only unpacked for the guest.

installed() { [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }

apt_install() { as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@" >&2; }

# need PACKAGE...: install those that are missing.
need() {
	command -v dpkg-query >/dev/null || die "set-up needs Debian 12 or later; elsewhere install the equivalents of: $*"
	local package missing=()
	for package; do installed "$package" || missing+=("$package"); done
	[ ${#missing[@]} = 0 ] && return
	say "installing Debian packages: ${missing[*]}"
	as_root apt-get update -qq >&2
	apt_install "${missing[@]}"
}

# The Debian mirror that this machine already uses.
mirror() {
	# shellcheck disable=SC2016
	apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 -E '/debian/?$' ||
		die "apt's settings name no Debian mirror; add one and run apt-get update"
}

# use_suites SUITE...: point "${apt_private[@]}" at a package index of those suites.
# The index is private, so the machine's own apt settings stay as they are.
use_suites() {
	local state=$cache/apt/$1 suite address
	address=$(mirror)
	mkdir -p "$state/lists/partial"
	for suite; do
		echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $address $suite main"
	done >"$state/sources.list"
	apt_private=(-o "Dir::Etc::sourcelist=$state/sources.list" -o Dir::Etc::sourceparts=-
		-o "Dir::State::lists=$state/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
		-o "APT::Sandbox::User=$(id -un)")
	apt-get "${apt_private[@]}" update -qq >&2
}

# unpack DIR PACKAGE...: unpack packages from the suites in use into DIR, without installing them.
unpack() {
	local downloads deb
	downloads=$(mktemp -d)
	(cd "$downloads" && apt-get "${apt_private[@]}" download -qq "${@:2}" >&2)
	for deb in "$downloads"/*.deb; do dpkg-deb -x "$deb" "$1"; done
	rm -r "$downloads"
}

# Under QEMU 7 one busy vCPU can starve the others, which looks just like a scheduler bug.
need_qemu() {
	local major codename
	major=$(qemu-system-x86_64 --version 2>/dev/null | sed -n 's/.*version \([0-9]*\).*/\1/p') || true
	[ "${major:-0}" -ge 10 ] && return
	codename=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
	[ "$codename" = bookworm ] || { need qemu-system-x86 && return; }
	say "installing QEMU 10 from bookworm-backports: qemu-system-x86"
	use_suites bookworm-backports bookworm bookworm-updates
	apt_install "${apt_private[@]}" -t bookworm-backports qemu-system-x86
}

need_build_tools() {
	command -v cargo >/dev/null || die "cargo is not on the PATH; install Rust with rustup"
	need build-essential clang-19 libclang-19-dev pkg-config libelf-dev zlib1g-dev libzstd-dev libseccomp-dev
}

need_lab_tools() {
	need busybox-static cpio rt-app util-linux xz-utils
	need_qemu
}
