// Package interop tests the program against real clients. `make interop` runs
// it, as root, with the Debian packages that .ci/run installs.
package interop
