# shellcheck shell=bash disable=SC2154
# Building for the architecture in use, and running what was built. It needs packages.sh.

# What a foreign build links, and the programs that its guests are given.
sysroot_packages=(libc6-dev libelf-dev zlib1g-dev libzstd-dev libseccomp-dev
	busybox-static dash util-linux rt-app stress-ng bpftrace linux-perf)

make_sysroot() {
	local packages link
	[ "$(cat "$sysroot/packages" 2>/dev/null)" != "${sysroot_packages[*]}" ] || return 0
	say "unpacking Debian's $arch libraries and programs into $sysroot (once)"
	rm -rf "$sysroot" && mkdir -p "$sysroot"/usr/{bin,lib}
	ln -s usr/bin usr/lib "$sysroot"
	use_suites "$arch" own
	mapfile -t packages < <(with_dependencies "${sysroot_packages[@]}")
	unpack "$sysroot" "${packages[@]}"
	# An absolute link would lead out, to the host's files.
	find "$sysroot" -type l -lname '/*' | while read -r link; do ln -sfn "$sysroot$(readlink "$link")" "$link"; done
	echo "${sysroot_packages[*]}" >"$sysroot/packages"
}

# Nothing, for the host's own architecture.
need_sysroot() {
	[ -n "$sysroot" ] || return 0
	locked packages need "gcc-${triplet//_/-}"
	locked packages need_qemu "qemu-$cpu" qemu-user
	locked "sysroot-$arch" make_sysroot
}

# unpack_rust DIR: a library works only with the compiler that built it, so take Debian's of both.
unpack_rust() {
	local packages
	[ ! -x "$1/rustc" ] || return 0
	say "unpacking Debian's rustc-web, with its $arch library, into $1 (once)"
	rm -rf "$1"
	use_suites "$host_arch" own
	mapfile -t packages < <(with_dependencies rustc-web)
	unpack "$1" "${packages[@]}"
	use_suites "$arch" own
	unpack "$1" libstd-rust-web-dev
	install "$root/tools/lib/unpacked-rustc" "$1/rustc"
}

# Sets $RUSTC, unless the usual one has or can get a standard library for the architecture.
need_foreign_rust() {
	local folder=$cache/rust-$arch
	if [ ! -d "$folder" ]; then
		[ ! -d "$(rustc --print target-libdir --target "$rust_target")" ] || return 0
		say "asking rustup for the target $rust_target"
		! rustup target add "$rust_target" >&2 || return 0
	fi
	locked "rust-$arch" unpack_rust "$folder"
	export RUSTC=$folder/rustc
}

# run_cargo SUBCOMMAND ARGUMENT...: what it builds is under $built.
run_cargo() (
	cd "$root" || exit
	locked packages need_build_tools
	[ -n "$sysroot" ] || exec cargo "$@"
	need_sysroot
	need_foreign_rust
	local name=${rust_target//-/_}
	export "CFLAGS_$name=--sysroot=$sysroot" "CC_$name=$triplet-gcc" "AR_$name=$triplet-ar"
	export "BINDGEN_EXTRA_CLANG_ARGS_$name=--sysroot=$sysroot"
	export "PKG_CONFIG_SYSROOT_DIR_$name=$sysroot" "PKG_CONFIG_LIBDIR_$name=$sysroot/usr/lib/$triplet/pkgconfig"
	export "CARGO_TARGET_${name^^}_LINKER=$triplet-gcc" "CARGO_TARGET_${name^^}_RUNNER=qemu-$cpu -L $sysroot"
	export "CARGO_TARGET_${name^^}_RUSTFLAGS=-C link-arg=--sysroot=$sysroot"
	exec cargo "$1" --target "$rust_target" --target-dir "$target/$arch" "${@:2}"
)

build_binaries() { run_cargo build --profile lab --locked --bins >&2; }

# run_built PROGRAM ARGUMENT...
run_built() {
	if [ -z "$sysroot" ]; then "$@"; else "qemu-$cpu" -L "$sysroot" "$@"; fi
}

# libraries_of FILE: the paths, as the guest has them, of the shared libraries that a program links.
libraries_of() {
	local list=(ldd)
	[ -z "$sysroot" ] || list=("$sysroot/lib/$triplet"/ld-linux-*.so.? --list)
	run_built "${list[@]}" "$1" 2>/dev/null | grep -o '/[^ ]*\( =>\| (0x\)' | cut -d' ' -f1 |
		while read -r library; do echo "${library#"$sysroot"}"; done
}
