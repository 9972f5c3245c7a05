# shellcheck shell=bash disable=SC2154
# Checking each way to install. It needs common.sh, packages.sh and build.sh.

# files_under DIR: every file's name, size and time.
files_under() { find "$1" -printf '%p %s %T@\n' | sort; }

checkout_state() { git -C "$root" status --porcelain --ignored; }

# cargo_install ROOT SOURCE...: the lab's built dependencies are reused, and our crate is not optimised.
cargo_install() {
	cargo install --profile lab --config profile.lab.package.scx_llzl.opt-level=0 \
		--locked --no-track --target-dir "$target" --root "$1" "${@:2}" >&2
}

# install_from_package WORK
install_from_package() {
	local source=$1/source before
	cargo package --manifest-path "$root/Cargo.toml" --locked --allow-dirty --no-verify --target-dir "$1" >&2
	mkdir "$source"
	tar -C "$source" --strip-components=1 -xmf "$1"/package/scx_llzl-*.crate
	before=$(files_under "$source")
	cargo_install "$1/from-package" --path "$source"
	diff <(echo "$before") <(files_under "$source") >&2 || die "the build wrote into its source tree"
}

# install_from_git WORK: what is installed is the last commit.
install_from_git() {
	BPF_CLANG=clang-19 cargo_install "$1/from-git" --git "file://$root" --rev "$(git -C "$root" rev-parse HEAD)" scx_llzl
}

# run_installations WORK FOLDER...
run_installations() {
	local folder files=()
	for folder in "${@:2}"; do files+=(--file "$1/$folder"); done
	"$root/tools/vm" --no-build --kernel 6.12 --cpus 2 --timeout 1800 "${files[@]}" \
		--file "$root/tools/lib/install-guest" -- install-guest "${@:2}"
}

check_deb() {
	local work=$target/install-check
	rm -rf "$work" && mkdir -p "$work"
	say "running the .deb's binaries in a guest"
	dpkg-deb -x "$("$root/tools/package" --binaries "$target/lab" --out "$work")" "$work/deb"
	run_installations "$work/deb" usr
}

check_cargo_install() {
	local work=$target/install-check before
	rm -rf "$work" && mkdir -p "$work"
	before=$(checkout_state)
	say "installing from a cargo package and from a git URL"
	install_from_package "$work"
	install_from_git "$work"
	diff <(echo "$before") <(checkout_state) >&2 || die "installing changed the checkout"
	# cargo install has left its own binaries where the lab looks for those of the checkout.
	build_binaries
	run_installations "$work" from-package from-git
}

# check_foreign_package ARCH
check_foreign_package() (
	local work=$target/install-check/$1 deb
	use_arch "$1"
	say "running the $1 package's binaries in a guest"
	build_binaries
	deb=$("$root/tools/package" --arch "$1" --binaries "$built/lab" --out "$work")
	[ "$(dpkg-deb --field "$deb" Architecture)" = "$1" ] || die "$deb is not for $1"
	dpkg-deb -x "$deb" "$work/deb"
	"$root/tools/vm" --no-build --arch "$1" --cpus 2 --timeout 1800 \
		--file "$work/deb/usr" --file "$root/tools/lib/install-guest" -- install-guest usr
)
