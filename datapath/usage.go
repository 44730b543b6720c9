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

// Usage reports what a volume stored on this node holds.
func (n *Node) Usage(id string) (usage spec.Usage, err error) {
	if _, open, _, err := n.find(id); err == nil && open == nil {
		if text, err := os.ReadFile(filepath.Join(n.dir(id), summaryFile)); err == nil && json.Unmarshal(text, &usage) == nil {
			return usage, nil
		}
	}
	v, err := n.volume(id)
	if err != nil {
		return spec.Usage{}, err
	}
	return v.usage()
}
