#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The CloudLab profile's RSpec, and its set-up script against mock commands in a throwaway guest.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

python=$BUILD/venv/bin/python
setup=$ROOT/cloudlab/setup.sh

# PyPI's geni-lib is for Python 2. A copy gets print functions, and writes its XML as bytes.
port_geni() {
	cp -r "$BUILD"/venv/lib/python3*/site-packages/geni "$scratch"
	"$python" -m fissix --fix print --write --nobackups --no-diffs "$scratch/geni/portal.py"
	sed -i 's/open(path, "w+")/open(path, "wb")/' "$scratch/geni/rspec/pg.py"
}

# Runs the profile as the portal does, with these parameters.
profile() {
	echo "$1" >"$scratch/parameters.json"
	PYTHONPATH=$scratch GENILIB_PORTAL_MODE=yes GENILIB_PORTAL_PARAMS_PATH=$scratch/parameters.json \
		GENILIB_PORTAL_REQUEST_PATH=$scratch/rspec.xml "$python" -B profile.py
}

# requests NODE_TYPE PARAMETERS
requests() {
	profile "$2"
	"$python" tests/userspace/rspec.py "$scratch/rspec.xml" "$1"
}

# A node as CloudLab hands it over.
new_node() {
	rm -rf /mydata/* /var/lib/move-pages2 /etc/default/grub.d /usr/local/bin/move-pages2*
	: >"$MOCK/calls" && : >"$MOCK/broken"
	echo VERSION_CODENAME=noble >/etc/os-release
	echo 6.8.0-60-generic >"$MOCK/release"
}

called() { grep -F -- "$1" "$MOCK/calls"; }
reboots() { [ "$(grep -c 'systemctl reboot' "$MOCK/calls")" -eq "$1" ]; }

first_boot() {
	new_node
	"$setup"
	called 'linux-source-6.8.0' | grep -F cargo-1.91
	called 'deb-kernel BUILD=/mydata/move-pages2 CONFIG=distro'
	called 'linux-headers-6.8.12-move-pages2_'
	grep -Fx "GRUB_DEFAULT='gnulinux-advanced-ab-12>gnulinux-6.8.12-move-pages2-advanced-ab-12'" /etc/default/grub.d/*.cfg
	[ "$(tail -n 2 "$MOCK/calls" | xargs)" = 'update-grub systemctl reboot' ]
	[ -x /usr/local/bin/move-pages2-eval ]
}

# later_boot RELEASE CODE TEXT
later_boot() {
	echo "$1" >"$MOCK/release"
	: >"$MOCK/calls"
	exits "$2" "$3" "$setup"
	diff /dev/null "$MOCK/calls"
	tail -n 2 /var/log/move-pages2-setup.log | grep -F "$3"
}

# stops_at STEP TEXT
stops_at() {
	new_node
	echo "$1" >"$MOCK/broken"
	exits 1 "$2" "$setup"
	reboots 0
}

recovers() {
	stops_at make 'Set-up failed'
	: >"$MOCK/broken"
	"$setup"
	reboots 1
}

refuses_other_systems() {
	new_node
	echo VERSION_CODENAME=bookworm >/etc/os-release
	exits 1 'Ubuntu 24.04 only' "$setup"
	diff /dev/null "$MOCK/calls"
}

runs_once_at_a_time() {
	new_node
	exits 1 'running already' flock /var/log/move-pages2-setup.log "$setup"
}

mocked() {
	grep -q '^cwd .* 9p ' /proc/mounts || die "this overwrites system files, so it runs only in a guest"
	export MOCK=$scratch/mock PATH=$scratch/mock/bin:$PATH
	mkdir -p "$MOCK/bin" /mydata /boot/grub
	for command in apt-get make mountpoint systemctl uname update-grub; do
		ln -s "$ROOT/tests/userspace/mock-ubuntu.sh" "$MOCK/bin/$command"
	done
	ln -s /bin/true "$MOCK/bin/dpkg-query"
	install -D "$ROOT/tests/userspace/mock-ubuntu.sh" /usr/lib/rust-1.91/bin/cargo
	check "the first boot builds, installs, sets the default and reboots" first_boot
	check "a boot of the new kernel changes nothing" later_boot 6.8.12-move-pages2 0 'Ready: run move-pages2-eval'
	check "a boot of the old kernel starts no reboot loop" later_boot 6.8.0-60-generic 1 'came back on 6.8.0-60-generic'
	check "no reboot after a failed build, until a second run" recovers
	check "no reboot without a GRUB entry" stops_at menu 'GRUB has no entry'
	check "no build without the scratch disk" stops_at mountpoint 'not mounted at /mydata'
	check "other systems are refused" refuses_other_systems
	check "it runs once at a time" runs_once_at_a_time
}

host() {
	port_geni
	check "the portal can tell that the profile is Python" grep '^import' profile.py
	check "the default node is a c220g5" requests c220g5 '{}'
	check "the node can be a d6515" requests d6515 '{"node_type": "d6515"}'
	check "another node type is refused" exits 101 "Illegal value 'm400'" profile '{"node_type": "m400"}'
	in_guest mocked
}

main "$@"
