// Package build says which build of flexsh is running.
package build

import (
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

// Toolchain returns the Go release and the platform.
func Toolchain() string { return runtime.Version() + " " + runtime.GOOS + "/" + runtime.GOARCH }
