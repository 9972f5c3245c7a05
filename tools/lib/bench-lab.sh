# shellcheck shell=bash disable=SC2154
# Running the suites of benches/lab, in the guest or on this machine. For tools/bench.

bpfland=$cache/bpfland/bin/scx_bpfland
floor=$target/lab/floor.bpf.o

# need_bench_program BUILD: set $program, and build it unless BUILD is no.
need_bench_program() {
	local artifact
	program=$target/lab/bench-lab
	[ "$1" = yes ] || return 0
	build_binaries
	"$root/tools/lib/clang" -g -O2 -Wall -Werror -target bpf -c "$root/benches/lab/floor.bpf.c" -o "$floor"
	artifact=$(cargo build --manifest-path "$root/Cargo.toml" --profile lab --locked --bench lab \
		--message-format json-render-diagnostics | grep -o '"executable":"[^"]*/lab-[0-9a-f]*"')
	cp "$(cut -d'"' -f4 <<<"$artifact")" "$program"
}

install_bpfland() {
	[ ! -x "$bpfland" ] || return 0
	say "building scx_bpfland into $cache/bpfland (once)"
	BPF_CLANG=${BPF_CLANG:-clang-19} cargo install scx_bpfland --root "$cache/bpfland" >&2
}

# need_peers SUITE: set ${peers[@]} to the other programs that the suite runs.
need_peers() {
	peers=()
	case $1 in
	lifelike | habits | margin | agent | races) ;;
	soak) locked packages need stress-ng && peers=(/usr/bin/stress-ng) ;;
	untagged) locked packages need rt-tests && peers=(/usr/bin/hackbench) ;&
	*) [[ ${under:-bpfland} != *bpfland* ]] || { locked bpfland install_bpfland && peers+=("$bpfland"); } ;;
	esac
}

# keep: add results to the file as they come, in whole lines, so that two runs can share it.
# A line that an earlier run left cut short must not spoil the next.
keep() {
	local line
	echo >>"$results/results.jsonl"
	while IFS= read -r line; do printf '%s\n' "$line"; done >>"$results/results.jsonl"
}

# measure SUITE: every scheduler runs in the same boot.
measure() {
	local own_kernels=latest own_cpus=4 kernel count file vm=() status=0
	need_peers "$1" || return
	if [ "$native" = yes ]; then
		as_root "$program" measure "$1" "${options[@]}" --scx-llzl "$target/lab/scx_llzl" --bpfland "$bpfland" --floor "$floor" | keep
		return
	fi
	case $1 in
	margin) own_kernels='latest rt' ;;
	habits) own_cpus='1 2 4' ;;
	cost) own_cpus=1 ;;
	soak) own_kernels='latest 6.12 rt' own_cpus=2 ;;
	races) own_kernels='latest 6.12 rt' own_cpus=2 vm=(--parallel) ;;
	esac
	for file in "$program" "$floor" "${peers[@]}"; do vm+=(--file "$file"); done
	for kernel in ${kernels:-$own_kernels}; do
		for count in ${cpus:-$own_cpus}; do
			say "$1 on the kernel $kernel, with $count CPUs"
			"$root/tools/vm" --no-build --kernel "$kernel" --cpus "$count" --timeout 14400 "${vm[@]}" \
				-- bench-lab measure "$1" "${options[@]}" --label "$kernel" | keep || status=1
		done
	done
	return $status
}
