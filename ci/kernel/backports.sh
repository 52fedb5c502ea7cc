#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Unpacks the newest linux-source of Debian 13's backports, and its configs, into $WORK/packages.
# One that is there stays, unless REFRESH is yes. apt checks the packages, with lists of its
# own: the system's are left alone.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

have=$(cat "$WORK/packages/version" 2>/dev/null) || true
[ -z "$have" ] || [ "${REFRESH:-no}" = yes ] || exit 0
keyring=${DEBIAN_KEYRING:-/usr/share/keyrings/debian-archive-keyring.gpg}
[ -f "$keyring" ] || die "LINUX=backports needs Debian's keys in $keyring. Elsewhere than on Debian, pass the source's tarball in LINUX="
# shellcheck disable=SC2016 # apt expands them.
: "${DEBIAN_MIRROR:=$(apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
	sed -nE 's/^(bookworm|trixie|stable) //p' | sed -n 1p)}"
[ -n "$DEBIAN_MIRROR" ] || die "apt knows no Debian mirror: name one in DEBIAN_MIRROR="

state=$WORK/apt
rm -rf "$state"
mkdir -p "$state"/{lists/partial,unpacked}
trap 'rm -rf "$state"' EXIT
cd "$state"
echo "deb [signed-by=$keyring] $DEBIAN_MIRROR trixie-backports main" >sources.list
apt=(-o Dir::Etc::SourceList="$state/sources.list" -o Dir::Etc::SourceParts=/dev/null -o Dir::Etc::PreferencesParts=/dev/null
	-o Dir::State::Lists="$state/lists" -o Dir::State::Status=/dev/null -o Dir::Cache="$state"
	-o APT::Sandbox::User="$(id -un)" -o Acquire::Retries=5)
apt-get "${apt[@]}" -qq --error-on=any update ||
	die "could not read trixie-backports from $DEBIAN_MIRROR${have:+. REFRESH=no keeps to $have}"
package=$(apt-cache "${apt[@]}" depends linux-source | sed -n 's/.*Depends: //p') || true
[[ $package == linux-source-* ]] || die "trixie-backports at $DEBIAN_MIRROR has no linux-source"
version=$(apt-cache "${apt[@]}" --no-all-versions show "$package" | sed -n 's/^Version: //p')
[ "$version" != "$have" ] || exit 0

say "Downloading $package $version from trixie-backports"
apt-get "${apt[@]}" -qq download "$package=$version" "${package/source/config}=$version" ||
	die "could not download $package: try again"
for deb in *.deb; do dpkg-deb -x "$deb" unpacked; done
echo "$version" >unpacked/version
rm -rf "$WORK/packages"
mv unpacked "$WORK/packages"
