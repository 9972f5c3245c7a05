# shellcheck shell=bash disable=SC2154
# The emulated machine: booting it once, and resuming it for each command.

# describe_machine CPUS PARALLEL BOOT_OPTIONS: set ${machine[@]} to QEMU's command, and $boot_options.
# shellcheck disable=SC2054
describe_machine() {
	local serial
	machine=("qemu-system-$cpu" -nodefaults -display none -no-reboot -m 1536 -smp "$1" -global migration.mapped-ram=on)
	# But for the console and the clock, the options only skip slow checks and devices that are not used.
	boot_options="console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0 audit=0"
	case $arch in
	amd64)
		# With the "fast string" features, the guest would spend an instruction on each byte that it copies.
		machine+=(-cpu max,vendor=GenuineIntel,-erms,-fsrm,-la57) serial=isa-serial
		boot_options+=" tsc=reliable no_timer_check i8042.noaux i8042.nokbd"
		;;
	arm64) machine+=(-machine virt,gic-version=3 -cpu cortex-a76) serial=pci-serial ;;
	esac
	boot_options+=${3:+ $3}
	if [ "$2" = yes ]; then
		machine+=(-accel tcg,thread=multi)
	else
		# Time is counted in instructions, so load on the host cannot disturb it. The idle packet filter
		# is a timer that makes QEMU move on to the next vCPU every 20 µs.
		machine+=(-accel tcg -icount shift=1,sleep=off
			-netdev hubport,id=n,hubid=0 -object filter-buffer,id=f,netdev=n,interval=20)
	fi
	machine+=(-device virtio-serial,max_ports=3,ioeventfd=off
		-device virtserialport,chardev=files -device virtserialport,chardev=answer
		-device "$serial,chardev=console" -device "$serial,chardev=stdout" -device "$serial,chardev=stderr")
}

# emulate WORK TIMEOUT OPTION...: run the machine, and leave QEMU's exit status in WORK/ended.
#
# Each turn of a vCPU wakes QEMU's main thread for nothing. Under SCHED_BATCH that preempts nobody.
emulate() {
	local status=0
	timeout --foreground "$2" chrt --batch 0 "${machine[@]}" -chardev "file,id=console,path=$1/console" \
		-chardev "file,id=stdout,path=$1/stdout" -chardev "file,id=stderr,path=$1/stderr" \
		"${@:3}" >"$1/qemu" 2>&1 || status=$?
	echo $status >"$1/ended"
}

# give_up WORK TIMEOUT CAUSE: the cause, unless it was the time limit.
give_up() {
	tail -n 60 "$1/qemu" "$1/console" >&2 || true
	[ "$(cat "$1/ended")" != 124 ] || die "the guest did not finish within $2 s (see --timeout); its console is above"
	die "$3; QEMU's output and the guest's console are above"
}

# save_when_ready WORK FILE: what to tell QEMU's monitor.
#
# Its prompt can return before the migration has ended, and quitting then would cut the file short.
save_when_ready() {
	until [ -s "$1/stdout" ] || [ -e "$1/ended" ]; do sleep 0.1; done
	echo "migrate -d \"file:$2\""
	until grep -qE 'tatus:\s*(completed|failed)|Error' "$1/qemu" || [ -e "$1/ended" ]; do
		echo 'info migrate'
		sleep 0.2
	done
	echo quit
}

# make_snapshot SNAPSHOT WORK TIMEOUT KERNEL: boot, and save the guest as it waits for files.
make_snapshot() {
	local work=$2/boot config
	[ ! -f "$1" ] || return 0
	say "booting $4 (once for these options; later runs resume from a snapshot)"
	mkdir -p "$work"/root/{bin,boot,dev,etc,proc,run,sys,tmp}
	install "$root/tools/lib/guest-init" "$work/root/init"
	cp "$sysroot/bin/busybox" "$work/root/bin/"
	config=$(dirname "$4")/config
	[ ! -f "$config" ] || cp "$config" "$work/root/boot/config"
	(cd "$work/root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs"
	mkfifo "$work/silence"
	save_when_ready "$work" "$1.new" | emulate "$work" "$3" -monitor stdio \
		-chardev "pipe,id=files,path=$work/silence" -chardev file,id=answer,path=/dev/null \
		-kernel "$4" -initrd "$work/initramfs" -append "$boot_options" || true
	if ! grep -qE 'tatus:\s*completed' "$work/qemu"; then
		rm -f "$1.new"
		[ -s "$work/stdout" ] || give_up "$work" "$3" "the guest did not boot"
		give_up "$work" "$3" "QEMU could not save the guest in $1.new"
	fi
	mv "$1.new" "$1"
}

# need_snapshot WORK TIMEOUT KERNEL: set $snapshot to a booted guest.
#
# Booting takes 15 s to minutes, and resuming a second. The name covers all that shapes the guest.
need_snapshot() {
	local key
	key=$({
		echo "${machine[*]} $boot_options" && "${machine[0]}" --version
		cat "$3" "$root/tools/lib/guest-init" "$sysroot/bin/busybox"
		cat "$(dirname "$3")/config" 2>/dev/null || true
	} | cksum | cut -d' ' -f1)
	snapshot=$cache/snapshots/$key
	mkdir -p "$cache/snapshots"
	locked "snapshots/$key" make_snapshot "$snapshot" "$@"
	touch "$snapshot"
	find "$cache/snapshots" -type f -mtime +7 -delete
}

# add_cpus MONITOR: pass the guest's lines on, and plug in each CPU that one asks for.
add_cpus() {
	local line
	while IFS= read -r line || [ -n "$line" ]; do
		if [[ $line =~ ^lab:\ add\ CPU\ ([0-9]+)$ ]]; then
			echo "device_add max-$cpu-cpu,socket-id=0,core-id=${BASH_REMATCH[1]},thread-id=0" >"$1"
		else
			printf '%s\n' "$line"
		fi
	done
}

# run_guest WORK TIMEOUT: give $snapshot WORK/files.tar, and unpack its answer in WORK.
run_guest() {
	local work=$1 relays=() monitor=()
	mkfifo "$work/stdout" "$work/stderr"
	cat "$work/stdout" &
	relays+=($!)
	if [[ ${machine[*]} = *maxcpus=* ]]; then
		mkfifo "$work"/monitor.{in,out}
		monitor=(-monitor "pipe:$work/monitor")
		add_cpus "$work/monitor.in" <"$work/stderr" >&2 &
	else
		cat "$work/stderr" >&2 &
	fi
	relays+=($!)
	# Holding the pipes open ends the relays even if QEMU never opens them.
	emulate "$@" -incoming "file:$snapshot" "${monitor[@]}" \
		-chardev "file,id=files,input-path=$work/files.tar,path=/dev/null" \
		-chardev "file,id=answer,path=$work/answer.tar" \
		</dev/null 3>"$work/stdout" 4>"$work/stderr"
	wait "${relays[@]}" || true
	tar -C "$work" --no-same-owner -xmf "$work/answer.tar" out status 2>/dev/null ||
		give_up "$work" "$2" "the guest crashed"
}
