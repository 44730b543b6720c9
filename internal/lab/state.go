package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"flexsh/internal/build"
	"flexsh/internal/disk"
	"flexsh/internal/hosting"
)

// What a lab keeps in its directory. It touches nothing else there.
const (
	stateFile   = "lab.json"
	lockFile    = "lab.lock"
	logFile     = "lab.log"
	clustersDir = "clusters"

	stateVersion = 1
)

// state is what outlives the process, besides the nodes' own directories.
type state struct {
	Version    int    `json:"version"`
	Definition string `json:"definition"`
	// Digest is the SHA-256 of a definition that came from a file.
	Digest string `json:"digest,omitempty"`
	// Built is false until the definition has run to its end.
	Built    bool           `json:"built"`
	Clusters []clusterState `json:"clusters"`
	Links    []linkState    `json:"links"`
	// Ports holds each endpoint's port, by "cluster/vserver/protocol".
	Ports       map[string]uint16 `json:"ports"`
	ClockOffset time.Duration     `json:"clockOffset"`
}

type clusterState struct {
	Name  string `json:"name"`
	Nodes int    `json:"nodes"`
}

type linkState struct {
	Cluster       string        `json:"cluster"`
	Peer          string        `json:"peer"`
	RTT           time.Duration `json:"rtt"`
	BitsPerSecond uint64        `json:"bitsPerSecond"`
	Down          bool          `json:"down"`
}

func (l linkState) link() hosting.Link { return hosting.Link(l) }

// ErrRunning reports that another process has the lab.
var ErrRunning = disk.ErrLocked

// loadState returns a directory's state, which has version 0 if it holds no lab.
func loadState(dir string) (s state, err error) {
	path := filepath.Join(dir, stateFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Join(dir, clustersDir)); err == nil {
			return s, fmt.Errorf("%s has a %q folder but no %s, so it is not a lab's; choose another directory with --dir", dir, clustersDir, stateFile)
		}
		return s, nil
	}
	if err == nil {
		err = json.Unmarshal(data, &s)
	}
	switch {
	case err != nil:
		return s, fmt.Errorf("cannot read %s: %w", path, err)
	case s.Version != stateVersion:
		return s, build.FormatError(path, s.Version, stateVersion)
	}
	return s, nil
}

func (s *state) save(dir string) error {
	data, err := json.MarshalIndent(s, "", "  ")
	if err != nil {
		return err
	}
	return disk.Replace(filepath.Join(dir, stateFile), append(data, '\n'))
}

// DefinitionIn returns the name of the lab that a directory holds, or "" if it holds none that can be read.
func DefinitionIn(dir string) string {
	if s, err := loadState(dir); err == nil && s.Built {
		return s.Definition
	}
	return ""
}
