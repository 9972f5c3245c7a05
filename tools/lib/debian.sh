# shellcheck shell=bash disable=SC2154
# A guest that is a small Debian system under systemd. It needs packages.sh.

# What our package depends on, and a bus with a program that can own a name on it.
debian_packages=systemd-sysv,procps,libelf1,libseccomp2,libgcc-s1,libzstd1,zlib1g,dbus,dbus-tests

# make_debian FILE: of this machine's release, whose libraries the binaries were built against.
make_debian() {
	[ ! -f "$1" ] || return 0
	locked packages need mmdebstrap
	say "installing a small Debian system into $1 (once)"
	own_suites | sed 's/.*/deb & main/' |
		as_root mmdebstrap --quiet --variant=essential --include="$debian_packages" --format=tar "$(codename)" - - >"$1.new"
	mv "$1.new" "$1"
}

# add_debian ROOT: the system, and our package in the working directory.
add_debian() {
	local image
	[ -z "$sysroot" ] || die "--debian needs this machine's own architecture; leave out --arch"
	image=$cache/debian-$(codename)-$(cksum <<<"$debian_packages" | cut -d' ' -f1).tar
	locked debian make_debian "$image"
	cp "$image" "$1/debian.tar"
	install "$root/tools/lib/guest-debian" "$1/next"
	"$root/tools/package" --binaries "$built/lab" --out "$1/work" >/dev/null
}
