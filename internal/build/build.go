// Package build says which build of flexsh is running.
package build

import (
	"runtime"
	"runtime/debug"
)

// Version returns the version that Go recorded from the repository, or "devel".
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// Toolchain returns the Go release and the platform.
func Toolchain() string { return runtime.Version() + " " + runtime.GOOS + "/" + runtime.GOARCH }
