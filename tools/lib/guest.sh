# shellcheck shell=bash disable=SC2154
# Assembling and booting the lab's guest.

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

# make_guest ROOT KERNEL FILE...
make_guest() {
	local guest=$1 config program file
	config=$(dirname "$2")/config
	mkdir -p "$guest"/{bin,usr/bin,boot,dev,etc,proc,run,sys,tmp,work/out}
	install "$root/tools/lib/guest-init" "$guest/init"
	cp /bin/busybox "$guest/bin/"
	for program in "$target"/lab/scx_llzl{,_user} /usr/bin/{rt-app,chrt,taskset,setpriv}; do
		[ -e "$program" ] || continue
		cp "$program" "$guest/usr/bin/"
		add_libraries "$guest" "$program"
	done
	# rt-app loads this when a thread exits, and ldd does not list it.
	install -D {,"$guest"}/lib/x86_64-linux-gnu/libgcc_s.so.1
	[ ! -f "$config" ] || cp "$config" "$guest/boot/config"
	for file in "${@:3}"; do
		cp -rL "$file" "$guest/work/"
		add_libraries "$guest" "$file"
	done
}

# quote_command WORD...: the words as one command for the guest's shell.
quote_command() {
	local word
	for word; do printf "'%s' " "${word//\'/\'\\\'\'}"; done
}

# boot_guest WORK KERNEL CPUS TIMEOUT: leaves WORK/status and WORK/out.tar, or fails.
#
# Time is counted in instructions, so load on the host cannot disturb it. The idle packet filter is
# a timer that makes QEMU move on to the next vCPU every 20 µs. The guest's four serial ports carry
# the console, standard output, standard error, and the exit status followed by out/.
boot_guest() {
	local work=$1 relays=()
	mkfifo "$work/stdout" "$work/stderr"
	cat "$work/stdout" &
	relays+=($!)
	cat "$work/stderr" >&2 &
	relays+=($!)
	timeout --foreground "$4" qemu-system-x86_64 -nodefaults -display none -no-reboot -m 1536 \
		-cpu max,vendor=GenuineIntel -smp "$3" -accel tcg -icount shift=1,sleep=off \
		-netdev hubport,id=n,hubid=0 -object filter-buffer,id=f,netdev=n,interval=20 \
		-serial "file:$work/console" -serial "file:$work/stdout" -serial "file:$work/stderr" \
		-serial "file:$work/result" -kernel "$2" -initrd "$work/initramfs" \
		-append "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable cryptomgr.notests" \
		</dev/null 2>"$work/qemu" 3<>"$work/stdout" 4<>"$work/stderr" || true
	# If QEMU never started, a relay may still be waiting for a writer.
	: 3<>"$work/stdout" 4<>"$work/stderr"
	wait "${relays[@]}"
	if ! head -n 1 "$work/result" 2>/dev/null | grep -x '[0-9]\+' >"$work/status"; then
		tail -n 60 "$work/qemu" "$work/console" >&2 || true
		die "the guest crashed, or did not finish within $4 s (see --timeout); its console is above"
	fi
	tail -n +2 "$work/result" | gzip -d >"$work/out.tar"
}
