# shellcheck shell=bash disable=SC2154
# How long admission takes: `admit` as a table grows, and the lanes for one more tag.

# shellcheck source=tools/lib/bench-report.sh
. "$root/tools/lib/bench-report.sh"

# many_tasks COUNT LOAD PINNED: a table for 64 CPUs, whose periods grow with it so that WCETs do not.
many_tasks() {
	awk -v count="$1" -v load="$2" -v pinned="$3" 'BEGIN {
		print "name,wcet_us,deadline_us,period_us,cpus"
		for (i = 0; i < count; i++) {
			period = count * 50 * (1 + int(i / 64) % 4)
			printf "t%d,%d,%d,%d,%s\n", i, period * load * 64 / count, period, period, pinned == "yes" ? i % 64 : ""
		}
	}'
}

bench_admit() {
	local table load pinned count llzl=$target/lab/scx_llzl
	table=$(mktemp)
	printf '%5s %7s %14s %14s %14s\n' load pinned '1,024 tasks' '10,240 tasks' '102,400 tasks'
	for load in 0.8 1.1; do
		for pinned in no yes; do
			printf '%5s %7s' $load $pinned
			for count in 1024 10240 102400; do
				many_tasks $count $load $pinned >"$table"
				printf ' %13ss' "$(cpu_seconds "$llzl" admit "$table" --cpus 64)"
			done
			echo
		done
	done
	rm "$table"
	run_cargo test -q --profile lab --locked --lib lanes::tests::speed -- --ignored --nocapture | grep -E 'tag$|ms$'
}
