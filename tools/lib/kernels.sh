# shellcheck shell=bash disable=SC2154
# The lab's kernels. Each is a folder in the cache that holds `vmlinuz`, and the `config`
# that the guest is given, if any.

# stock_releases FLAVOUR: the stock kernels of Debian's backports, oldest first. Sets $apt_private.
stock_releases() {
	use_suites "$arch" trixie-backports
	apt-cache "${apt_private[@]}" pkgnames linux-image- |
		sed -nE "s/^linux-image-([0-9.]+\+deb[0-9]+-$1)\$/\1/p" | sort -V
}

# The series of those, such as 7.2.
stock_series() { stock_releases "$arch" | cut -d. -f1,2 | uniq; }

# fetch_kernel DIR FLAVOUR [SERIES]: the newest such kernel.
fetch_kernel() {
	local release work packages
	work=$(mktemp -d)
	stock_releases "$2" >"$work/releases"
	release=$(grep "^${3:+${3/./\\.}\\.}" "$work/releases" | tail -n 1) ||
		die "trixie-backports has no $2 kernel${3:+ of series $3}; it has $(stock_series | xargs)"
	# Newer ones come apart from their modules, which the lab does not need.
	mapfile -t packages < <(apt-cache "${apt_private[@]}" pkgnames linux- | grep -xF -e "linux-binary-$release" -e "linux-base-$release")
	[ ${#packages[@]} != 0 ] || packages=("linux-image-$release")
	say "downloading Linux $release (unpacked into $1, not installed)"
	unpack "$work" "${packages[@]}"
	# Backports keeps the configuration of only some.
	find "$work" -type f -name 'config*' -size +50k -exec cp {} "$1/config" ';'
	mv "$(find "$work" -type f -name 'vmlinuz*' -size +1M | head -n 1)" "$1/vmlinuz"
	rm -r "$work"
}

# build_kernel DIR FRAGMENT...: Debian's 6.12 binaries have sched_ext off, so build one from its source.
build_kernel() {
	local work=$1/build image=arch/x86/boot/bzImage
	local -x ARCH=x86 CROSS_COMPILE=${sysroot:+$triplet-}
	[ "$arch" = amd64 ] || ARCH=$arch image=arch/$arch/boot/Image
	locked packages need flex bison bc libssl-dev libelf-dev dwarves xz-utils
	say "building Linux 6.12 into $1 (once; about 16 CPU-minutes)"
	rm -rf "$work" && mkdir -p "$work"
	use_suites "$host_arch" trixie
	unpack "$work" linux-source-6.12
	tar -C "$work" --strip-components=1 -xf "$work/usr/src/linux-source-6.12.tar.xz"
	(
		cd "$work" &&
			make -s tinyconfig &&
			scripts/kconfig/merge_config.sh -m .config "${@:2}" &&
			make -s olddefconfig &&
			make -s -j"$(nproc)" "${image##*/}"
	) >"$1/build.log" 2>&1 || die "the kernel build failed; see $1/build.log"
	cp "$work/.config" "$1/config"
	mv "$work/$image" "$1/vmlinuz"
	rm -rf "$work"
}

# obtain_kernel NAME DIR FRAGMENT...
obtain_kernel() {
	[ -f "$2/vmlinuz" ] && return
	mkdir -p "$2"
	case $1 in
	6.12) build_kernel "${@:2}" ;;
	bare)
		build_kernel "${@:2}"
		mv "$2/config" "$2/withheld-config"
		;;
	latest) fetch_kernel "$2" "$arch" ;;
	rt) fetch_kernel "$2" "rt-$arch" ;;
	*) fetch_kernel "$2" "$arch" "$1" ;;
	esac
}

# need_kernel NAME: set $kernel to the image of 6.12, bare, latest, rt or a stock series, or to the file NAME.
need_kernel() {
	local name=$1 fragments=()
	case $1 in
	6.12) fragments=("$root"/tools/lib/kernel-6.12.config) ;;
	bare) fragments=("$root"/tools/lib/kernel-{6.12,bare}.config) ;;
	latest | rt | [0-9].[0-9] | [0-9].[0-9][0-9]) ;;
	*)
		[ -f "$1" ] || die "no kernel '$1': give 6.12, latest, rt, bare, a series such as 7.2, or the path of an image"
		kernel=$1
		return
		;;
	esac
	if [ ${#fragments[@]} != 0 ]; then
		[ "$arch" = amd64 ] || fragments+=("$root/tools/lib/kernel-$arch.config")
		name+=-$(cat "${fragments[@]}" | cksum | cut -d' ' -f1)
	fi
	name+=${sysroot:+-$arch}
	locked "kernel-$name" obtain_kernel "$1" "$cache/kernels/$name" "${fragments[@]}"
	# shellcheck disable=SC2034
	kernel=$cache/kernels/$name/vmlinuz
}
