# shellcheck shell=bash disable=SC2154
# What a guest is given for one command. It needs build.sh.

# add_libraries ROOT PROGRAM: copy the shared libraries that PROGRAM links, if it is one.
add_libraries() {
	local library
	for library in $(libraries_of "$2"); do
		[ -e "$1$library" ] || install -D "$sysroot$library" "$1$library"
	done
}

# add_programs ROOT: those that every small guest has.
add_programs() {
	local program
	mkdir -p "$1"/{bin,usr/bin}
	for program in "$built"/lab/scx_llzl{,_user} "$sysroot"/usr/bin/{rt-app,chrt,taskset,setpriv}; do
		[ -e "$program" ] || continue
		cp "$program" "$1/usr/bin/"
		add_libraries "$1" "$program"
	done
	# Busybox's shell would run its own chrt, taskset and setpriv, whatever the PATH says.
	cp "$sysroot/bin/dash" "$1/usr/bin/sh"
	ln -s /usr/bin/sh "$1/bin/sh"
	# rt-app loads this when a thread exits, and ldd does not list it.
	install -D {"$sysroot","$1"}"/lib/$triplet/libgcc_s.so.1"
	ln -s lab/run "$1/next"
}

# add_files ROOT FILE...: in place of one of the host's programs, a foreign guest gets its own.
add_files() {
	local file
	mkdir -p "$1/work/out"
	for file in "${@:2}"; do
		[[ $file != /usr/bin/* ]] || file=$sysroot$file
		[ -e "$file" ] || die "--file $file: no such file"
		cp -rL "$file" "$1/work/"
		add_libraries "$1" "$file"
	done
}

# add_command ROOT WORD...
add_command() {
	local word
	install -D "$root/tools/lib/guest-run" "$1/lab/run"
	for word in "${@:2}"; do printf "'%s' " "${word//\'/\'\\\'\'}"; done >"$1/lab/command"
	date +@%s >"$1/date"
}
