# shellcheck shell=bash disable=SC2154
# Real programs for the guest, as Debian 13 ships them: PipeWire, JACK and rt-tests.

# copy_clients FROM TO: the files that the tests use, and the libraries that those link.
copy_clients() (
	local lib=usr/lib/$triplet loader files file
	cd "$1" || exit
	loader=$(echo "$lib"/ld-linux-*.so.?)
	files=(usr/bin/{pipewire,pw-{cli,link,loopback,top},jack{d,_metro,_wait},cyclic{test,deadline}}
		usr/share/pipewire/{pipewire,client}.conf "$lib"/jack/jack_dummy.so
		"$lib"/spa-0.2/{audioconvert,audiomixer,audiotestsrc,control}/*.so "$lib"/spa-0.2/support/libspa-{dbus,support}.so
		"$lib"/pipewire-0.3/libpipewire-module-{access,adapter,client-{device,node},link-factory,loopback}.so
		"$lib"/pipewire-0.3/libpipewire-module-{metadata,profiler,protocol-native,rt,session-manager}.so
		"$lib"/pipewire-0.3/libpipewire-module-spa-{device,node}-factory.so)
	for file in "${files[@]}"; do
		echo "$file"
		"$loader" --library-path "$lib:$lib/pipewire-0.3" --list "$file" 2>/dev/null |
			grep -o "$lib/[^ ]*" || true
	done | sort -u | xargs cp -L --parents -t "$2"
	mkdir "$2"/{dev,proc,run,sys,tmp}
	# Programs look for their loader in one of these, by architecture.
	for file in lib lib64; do install -D -t "$2/$file" "$loader"; done
)

# They get a root folder of their own, $cache/clients, since the host's libraries may be older.
need_clients() {
	local work recipe
	recipe=$(cksum <"$root/tools/lib/clients.sh")
	[ "$(cat "$cache/clients/recipe" 2>/dev/null)" != "$recipe" ] || return 0
	say "fetching PipeWire, JACK and rt-tests (unpacked into $cache/clients, not installed)"
	work=$(mktemp -d -p "$cache")
	use_suites "$host_arch" trixie
	apt_private+=(-o Dir::State::status=/dev/null)
	# shellcheck disable=SC2046
	unpack "$work/all" $(with_dependencies pipewire-bin jackd2 jack-example-tools rt-tests)
	mkdir "$work/clients"
	copy_clients "$work/all" "$work/clients"
	echo "$recipe" >"$work/clients/recipe"
	rm -rf "$cache/clients" && mv "$work/clients" "$cache/"
	rm -r "$work"
}
