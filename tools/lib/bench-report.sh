# shellcheck shell=bash disable=SC2154
# How long `report` takes, on simulated traces of about a million and ten million events.

# cpu_seconds COMMAND...: the least user and system time of three runs.
cpu_seconds() {
	local TIMEFORMAT='%U %S'
	for _ in 1 2 3; do
		{ time "$@" >/dev/null 2>&1; } 2>&1
	done | awk '{ print $1 + $2 }' | sort -g | head -n 1
}

bench_report() {
	local work seconds events llzl=$target/lab/scx_llzl
	work=$(mktemp -d)
	"$llzl" experiment periodic --at 0.9 --workload 0 >"$work/set.csv"
	printf '%10s %12s %18s\n' events report 'with --policy edf'
	for seconds in 50 500; do
		"$llzl" sim "$work/set.csv" --cpus 4 --duration ${seconds}s --trace "$work/trace" >/dev/null
		events=$("$llzl" report "$work/trace" | sed -n '1s/.* \([0-9]*\) events.*/\1/p')
		printf '%10s %11ss %17ss\n' "$events" "$(cpu_seconds "$llzl" report "$work/trace")" \
			"$(cpu_seconds "$llzl" report "$work/trace" --policy edf)"
	done
	rm -r "$work"
}
