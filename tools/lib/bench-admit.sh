# shellcheck shell=bash disable=SC2154
# How much admission proves, and how long it takes: `admit` as a table grows, and one more tag.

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

# guaranteed TASKS LOAD OPTION...: how many of 100 baseline sets `admit` guarantees with these options.
guaranteed() {
	local index
	for index in {0..99}; do
		"$llzl" experiment baseline --tasks "$1" --at "$2" --workload "$index" >"$table"
		"$llzl" admit "$table" --cpus 4 "${@:3}" || true
	done | awk '/^guaranteed:/ { count++ } END { print count + 0 }'
}

bench_admit() {
	local table load pinned count llzl=$target/lab/scx_llzl
	table=$(mktemp)
	printf '%5s %5s %9s %6s\n' tasks load defaults ideal
	for count in 16 6; do
		for load in 0.8 0.85 0.9 0.95; do
			printf '%5s %5s %8s%% %5s%%\n' $count $load "$(guaranteed $count $load)" \
				"$(guaranteed $count $load --margin 0us --untagged-share 0)"
		done
	done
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
	run_cargo test -q --profile lab --locked --lib lanes::tests::speed -- --ignored --nocapture | grep '^ '
}
