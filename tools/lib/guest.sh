# shellcheck shell=bash disable=SC2154
# Assembling and booting the lab's guest.

# The second line only skips slow checks, and devices that the guest does not use.
boot_options="console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable"
boot_options+=" cryptomgr.notests no_timer_check i8042.noaux i8042.nokbd init_on_alloc=0 audit=0"

build_binaries() {
	locked packages need_build_tools
	cargo build --manifest-path "$root/Cargo.toml" --profile lab --locked --bins >&2
}

# add_libraries ROOT PROGRAM: copy the shared libraries that PROGRAM links, if it is one.
add_libraries() {
	local library
	for library in $(ldd "$2" 2>/dev/null | grep -o '/[^ ]* (0x' | cut -d' ' -f1); do
		[ -e "$1$library" ] || install -D "$library" "$1$library"
	done
}

# add_files ROOT FILE...: what the guest receives for one command.
add_files() {
	local guest=$1 program file
	mkdir -p "$guest"/{usr/bin,work/out}
	for program in "$target"/lab/scx_llzl{,_user} /usr/bin/{rt-app,chrt,taskset,setpriv}; do
		[ -e "$program" ] || continue
		cp "$program" "$guest/usr/bin/"
		add_libraries "$guest" "$program"
	done
	# Busybox's shell would run its own chrt, taskset and setpriv, whatever the PATH says.
	cp /bin/dash "$guest/usr/bin/sh"
	mkdir "$guest/bin" && ln -s /usr/bin/sh "$guest/bin/sh"
	# rt-app loads this when a thread exits, and ldd does not list it.
	install -D {,"$guest"}/lib/x86_64-linux-gnu/libgcc_s.so.1
	for file in "${@:2}"; do
		cp -rL "$file" "$guest/work/"
		add_libraries "$guest" "$file"
	done
}

# quote_command WORD...: the words as one command for the guest's shell.
quote_command() {
	local word
	for word; do printf "'%s' " "${word//\'/\'\\\'\'}"; done
}

# emulate WORK CPUS TIMEOUT OPTION...: run the lab's machine.
#
# Time is counted in instructions, so load on the host cannot disturb it. The idle packet filter is
# a timer that makes QEMU move on to the next vCPU every 20 µs. Without the "fast string" features,
# the guest copies memory by words, where it would spend an instruction on each byte.
emulate() {
	timeout --foreground "$3" qemu-system-x86_64 -nodefaults -display none -no-reboot -m 1536 \
		-cpu max,vendor=GenuineIntel,-erms,-fsrm,-la57 -smp "$2" \
		-accel tcg -icount shift=1,sleep=off -global migration.mapped-ram=on \
		-netdev hubport,id=n,hubid=0 -object filter-buffer,id=f,netdev=n,interval=20 \
		-device virtio-serial,max_ports=3,ioeventfd=off \
		-device virtserialport,chardev=files -device virtserialport,chardev=answer \
		-serial "file:$1/console" "${@:4}" >"$1/qemu" 2>&1
}

# give_up WORK TIMEOUT
give_up() {
	tail -n 60 "$1/qemu" "$1/console" >&2 || true
	die "the guest crashed, or did not finish within $2 s (see --timeout); its console is above"
}

# make_snapshot SNAPSHOT WORK KERNEL CPUS TIMEOUT: boot, and save the guest as it waits for files.
make_snapshot() {
	local work=$2 base=$2/base config
	[ ! -f "$1" ] || return 0
	say "booting $3 on $4 CPUs (once; later runs resume from a snapshot)"
	mkdir -p "$base"/{bin,boot,dev,etc,proc,run,sys,tmp}
	install "$root/tools/lib/guest-init" "$base/init"
	cp /bin/busybox "$base/bin/"
	config=$(dirname "$3")/config
	[ ! -f "$config" ] || cp "$config" "$base/boot/config"
	(cd "$base" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs"
	mkfifo "$work/silence"
	{
		until [ -s "$work/ready" ] || [ -e "$work/ended" ]; do sleep 0.1; done
		printf 'migrate "file:%s"\ninfo migrate\nquit\n' "$1.new"
	} | {
		emulate "$work" "$4" "$5" -serial "file:$work/ready" -serial null -monitor stdio \
			-chardev "pipe,id=files,path=$work/silence" -chardev file,id=answer,path=/dev/null \
			-kernel "$3" -initrd "$work/initramfs" -append "$boot_options" || true
		touch "$work/ended"
	} || true
	grep -q 'tatus:.*completed' "$work/qemu" || { rm -f "$1.new" && give_up "$work" "$5"; }
	mv "$1.new" "$1"
}

# need_snapshot WORK KERNEL CPUS TIMEOUT: set $snapshot to a booted guest.
#
# Booting takes 15 s to minutes, and resuming a second. The name covers all that shapes the guest.
need_snapshot() {
	local key
	key=$({
		echo "$3 $boot_options" && declare -f emulate make_snapshot && qemu-system-x86_64 --version
		cat "$2" "$root/tools/lib/guest-init" /bin/busybox
	} | cksum | cut -d' ' -f1)
	snapshot=$cache/snapshots/$key
	mkdir -p "$cache/snapshots"
	locked "snapshots/$key" make_snapshot "$snapshot" "$@"
	touch "$snapshot"
	find "$cache/snapshots" -type f -mtime +7 -delete
}

# run_guest WORK CPUS TIMEOUT: give $snapshot WORK/files.tar, and unpack its answer in WORK.
#
# Three serial ports carry the console, standard output and standard error.
run_guest() {
	local work=$1 relays=()
	mkfifo "$work/stdout" "$work/stderr"
	cat "$work/stdout" &
	relays+=($!)
	cat "$work/stderr" >&2 &
	relays+=($!)
	# Holding the pipes open ends the relays even if QEMU never opens them.
	emulate "$@" -serial "file:$work/stdout" -serial "file:$work/stderr" -incoming "file:$snapshot" \
		-chardev "file,id=files,input-path=$work/files.tar,path=/dev/null" \
		-chardev "file,id=answer,path=$work/answer.tar" \
		</dev/null 3>"$work/stdout" 4>"$work/stderr" || true
	wait "${relays[@]}" || true
	tar -C "$work" --no-same-owner -xmf "$work/answer.tar" out status 2>/dev/null || give_up "$work" "$3"
}
