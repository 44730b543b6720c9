package datapath

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"flexsh/datapath/spec"
	"flexsh/internal/disk"
)

// summaryFile holds the usage of a volume that is closed, so that listing
// volumes opens none. It is only a shortcut: without it the volume is opened.
const summaryFile = "usage.json"

func writeSummary(dir string, usage spec.Usage) error {
	text, err := json.Marshal(usage)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, summaryFile), text, 0o600)
}

func dropSummary(dir string) error {
	if err := os.Remove(filepath.Join(dir, summaryFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return disk.SyncDir(dir)
}

// summary returns the usage of a volume, if it is closed and has one.
func (n *Node) summary(id string) (usage spec.Usage, ok bool) {
	if _, open, _, err := n.find(id); err != nil || open != nil {
		return usage, false
	}
	text, err := os.ReadFile(filepath.Join(n.dir(id), summaryFile))
	ok = err == nil && json.Unmarshal(text, &usage) == nil
	return usage, ok
}

// Usage reports what a volume stored on this node holds.
func (n *Node) Usage(id string) (spec.Usage, error) {
	if usage, ok := n.summary(id); ok {
		return usage, nil
	}
	v, err := n.volume(id)
	if err != nil {
		return spec.Usage{}, err
	}
	return v.usage()
}
