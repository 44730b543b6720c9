#!/bin/sh
# dist.sh DIRECTORY OS/ARCH... builds each platform's archive, Linux's Debian packages and their checksums.
# Run it from the repository's root.
set -eu
umask 022
here=$(dirname "$0") out=$1
shift
release=$(sed -n 's/^const Release = "\(.*\)"/\1/p' internal/build/build.go)
case " $* " in *" linux/"*)
	command -v dpkg-deb >/dev/null || { echo "The Debian packages need dpkg-deb. Install it, or give make PLATFORMS=darwin/arm64." >&2; exit 1; }
esac
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"

manual() { mkdir -p "$1" && cp -R README.md LICENSE docs "$1"; }

# deb ARCH
deb() {
	root=$work/deb-$1
	sh "$here/install.sh" "$work/flexsh" "$root/usr"
	manual "$root/usr/share/doc/flexsh"
	cp LICENSE "$root/usr/share/doc/flexsh/copyright"
	gzip -9n "$root/usr/share/man/man1/flexsh.1"
	mv "$root/usr/share/zsh/site-functions" "$root/usr/share/zsh/vendor-completions"
	mkdir -p "$root/DEBIAN" "$root/usr/lib/systemd/system" "$root/etc/default"
	install -m 644 "$here/flexsh.service" "$root/usr/lib/systemd/system"
	install -m 644 "$here/flexsh.default" "$root/etc/default/flexsh"
	install -m 755 "$here/postinst" "$here/prerm" "$here/postrm" "$root/DEBIAN"
	echo /etc/default/flexsh >"$root/DEBIAN/conffiles"
	sed "s/@RELEASE@/$release/; s/@ARCH@/$1/; s/@SIZE@/$(du -sk "$root" | cut -f1)/" "$here/control" >"$root/DEBIAN/control"
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$out/flexsh_${release}_$1.deb" >/dev/null
}

for platform; do
	os=${platform%/*} arch=${platform#*/}
	name=flexsh-$release-$os-$arch
	echo "$name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch "${GO:-go}" build -trimpath -ldflags=-s -o "$work/flexsh" ./cmd/flexsh
	sh "$here/install.sh" "$work/flexsh" "$work/$name"
	manual "$work/$name/share/doc/flexsh"
	tar -C "$work" -czf "$out/$name.tar.gz" "$name"
	[ "$os" != linux ] || deb "$arch"
done
cd "$out"
if command -v sha256sum >/dev/null; then sha256sum flexsh?"$release"*; else shasum -a 256 flexsh?"$release"*; fi >SHA256SUMS
