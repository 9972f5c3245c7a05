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

# This machine's own Debian suites, as lines of ADDRESS SUITE.
own_suites() {
	# shellcheck disable=SC2016
	apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
		grep -E "/debian(-security)?/? $(codename)(-updates|-security)?\$" | sort -u ||
		die "apt's settings name no Debian mirror; add one and run apt-get update"
}

codename() { sed -n 's/^VERSION_CODENAME=//p' /etc/os-release; }

# use_suites ARCH SUITE...: point "${apt_private[@]}" at a package index of those suites, where
# `own` stands for this machine's. The index is private, so the machine's apt settings stay as they are.
use_suites() {
	local state=$cache/apt/$2-$1 suite
	mkdir -p "$state/lists/partial"
	for suite in "${@:2}"; do
		if [ "$suite" = own ]; then own_suites; else echo "$(mirror) $suite"; fi
	done | sed 's|.*|deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] & main|' >"$state/sources.list"
	apt_private=(-o "Dir::Etc::sourcelist=$state/sources.list" -o Dir::Etc::sourceparts=-
		-o "Dir::State::lists=$state/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
		-o "APT::Sandbox::User=$(id -un)")
	[ "$1" = "$host_arch" ] ||
		apt_private+=(-o "APT::Architecture=$1" -o "APT::Architectures=$1" -o Dir::State::status=/dev/null)
	locked "apt/$2-$1" apt-get "${apt_private[@]}" update -qq >&2
}

# with_dependencies PACKAGE...: those packages of the suites in use, and all that they need and this
# machine lacks.
with_dependencies() {
	apt-get "${apt_private[@]}" install --simulate --reinstall --no-install-recommends "$@" |
		awk '$1 == "Inst" { print $2 }'
}

# unpack DIR PACKAGE...: unpack packages from the suites in use into DIR, without installing them.
# What they say of their libraries gathers in DIR/DEBIAN, where dpkg-shlibdeps looks for it.
unpack() {
	local downloads deb list
	downloads=$(mktemp -d)
	(cd "$downloads" && apt-get "${apt_private[@]}" download -qq "${@:2}" >&2)
	mkdir -p "$1/DEBIAN"
	for deb in "$downloads"/*.deb; do
		dpkg-deb --fsys-tarfile "$deb" | tar -C "$1" -x --keep-directory-symlink --no-same-owner
		for list in symbols shlibs; do dpkg-deb --info "$deb" $list >>"$1/DEBIAN/$list" 2>/dev/null || true; done
	done
	rm -r "$downloads"
}

# need_qemu PROGRAM PACKAGE
#
# Under QEMU 7 one busy vCPU can starve the others, which looks just like a scheduler bug.
need_qemu() {
	local major
	major=$("$1" --version 2>/dev/null | sed -n 's/.*version \([0-9]*\).*/\1/p') || true
	[ "${major:-0}" -ge 10 ] && return
	[ "$(codename)" = bookworm ] || { need "$2" && return; }
	say "installing QEMU 10 from bookworm-backports: $2"
	use_suites "$host_arch" bookworm-backports own
	apt_install "${apt_private[@]}" -t bookworm-backports "$2"
}

need_build_tools() {
	command -v cargo >/dev/null || die "cargo is not on the PATH; install Rust with rustup"
	need build-essential clang-19 libclang-19-dev pkg-config libelf-dev zlib1g-dev libzstd-dev libseccomp-dev
}

need_lab_tools() {
	need busybox-static cpio rt-app util-linux xz-utils
	case $arch in
	amd64) need_qemu qemu-system-x86_64 qemu-system-x86 ;;
	arm64) need_qemu qemu-system-aarch64 qemu-system-arm ;;
	esac
}
