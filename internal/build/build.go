// Package build says which build of flexsh is running.
package build

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// Release is flexsh's own, which names its packages.
const Release = "0.1.0"

// Version returns the release, with the commit if Go recorded one.
func Version() string {
	commit, changed := "", ""
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				commit = "+" + s.Value[:min(len(s.Value), 12)]
			} else if s.Key == "vcs.modified" && s.Value == "true" {
				changed = ".changed"
			}
		}
	}
	return Release + commit + changed
}

// FormatError is the error for something stored in a format that this release does not read.
func FormatError(what string, found, read int) error {
	return fmt.Errorf("%s has format version %d and this flexsh reads version %d; use the release that wrote it, or a later one", what, found, read)
}

// Toolchain returns the Go release and the platform.
func Toolchain() string { return runtime.Version() + " " + runtime.GOOS + "/" + runtime.GOARCH }
