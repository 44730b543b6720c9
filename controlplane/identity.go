package controlplane

import (
	"cmp"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/state"
	"flexsh/internal/disk"
	"flexsh/raftstore"
)

const (
	identityFile    = "identity.json"
	identityVersion = 1
	raftDirPrefix   = "raft-"
)

// ErrNoCluster reports a directory whose node belongs to no cluster.
var ErrNoCluster = errors.New("the node belongs to no cluster")

// charter is all that makes a cluster. Its keys stay out of the Raft log.
type charter struct {
	Authority  pki.Credential
	SSHHostKey ed25519.PrivateKey
	// Epoch grows each time that the cluster is recreated, with a new Raft group.
	Epoch uint64
	// Genesis is a committed state. The log's entries from before it find their version gone.
	Genesis state.Image
}

// identity makes a directory a member's. Replacing its file is the one step by
// which a node founds, joins, rejoins or recreates a cluster.
type identity struct {
	Version int
	charter
	Node string
	// RaftDir holds the log that goes with this identity.
	RaftDir string
}

// charterAt returns the cluster's charter, starting from a state.
func (p *Plane) charterAt(s *state.State) charter {
	c := p.identity.charter
	c.Genesis = s.Image()
	return c
}

// machine returns the state machine at the charter's genesis.
func (c charter) machine() (*state.Machine, error) {
	m := state.NewMachine(schema)
	return m, m.Load(c.Genesis)
}

// install gives a directory an identity with an empty log. Founders are as for raftstore.Init.
func (id identity) install(dir string, founders []raftstore.Member) error {
	id.Version, id.RaftDir = identityVersion, raftDirPrefix+uuid.NewString()
	encoded, err := json.Marshal(id)
	if err := errors.Join(err, raftstore.Init(filepath.Join(dir, id.RaftDir), founders)); err != nil {
		return err
	}
	return disk.Replace(filepath.Join(dir, identityFile), encoded)
}

func newerFormat(path string, found, known int) error {
	return fmt.Errorf("%s has format version %d and this flexsh reads version %d; use the release that wrote it, or a later one", path, found, known)
}

func loadIdentity(dir string) (id identity, err error) {
	path := filepath.Join(dir, identityFile)
	encoded, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return id, ErrNoCluster
	}
	if err == nil {
		err = json.Unmarshal(encoded, &id)
	}
	switch {
	case id.Version > identityVersion:
		return id, newerFormat(path, id.Version, identityVersion)
	case err != nil || id.RaftDir == "":
		return id, fmt.Errorf("cannot read %s: %w", path, cmp.Or(err, errors.New("it is incomplete")))
	}
	return id, nil
}

// dropOldLogs removes the Raft logs of the directory's earlier identities.
func (id identity) dropOldLogs(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if rest, ok := strings.CutPrefix(e.Name(), raftDirPrefix); ok && e.Name() != id.RaftDir && uuid.Validate(rest) == nil {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, e.Name())))
		}
	}
	return err
}
