# shellcheck shell=bash disable=SC2154
# The simulator beside SimSo. For tools/bench.

need_simso() {
	[ ! -e "$cache/simso/ready" ] || return 0
	python3 -c 'import ensurepip' 2>/dev/null || need python3-venv
	say "installing SimSo from PyPI into $cache/simso (once)"
	python3 -m venv "$cache/simso" &&
		"$cache/simso/bin/pip" install -q -r "$root/benches/simso/requirements.txt" >&2 &&
		touch "$cache/simso/ready"
}

bench_sim() {
	locked packages need time && locked simso need_simso &&
		"$cache/simso/bin/python" "$root/benches/simso/compare.py" "$target/lab/scx_llzl"
}
