package controlplane

import (
	"crypto/ed25519"
	"crypto/sha256"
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
	"flexsh/controlplane/model"
	"flexsh/internal/build"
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
	charter
	Node string
	// RaftDir holds the log that goes with this identity. A backup needs none.
	RaftDir string
}

// storedIdentity is the file of an identity or a backup.
type storedIdentity struct {
	Version  int
	SHA256   string // of Identity
	Identity json.RawMessage
}

func digest(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func (id identity) save(path string) error {
	body, err := json.Marshal(id)
	if err := errors.Join(err, disk.MkdirAll(filepath.Dir(path))); err != nil {
		return err
	}
	encoded, err := json.Marshal(storedIdentity{Version: identityVersion, SHA256: digest(body), Identity: body})
	if err != nil {
		return err
	}
	return disk.Replace(path, encoded)
}

// readIdentity reads what save wrote. Remedy says what to do if the file is damaged.
func readIdentity(path, remedy string) (id identity, err error) {
	encoded, err := os.ReadFile(path)
	if err != nil {
		return id, err
	}
	var f storedIdentity
	switch err := json.Unmarshal(encoded, &f); {
	case f.Version > identityVersion:
		return id, build.FormatError(path, f.Version, identityVersion)
	case err != nil || f.SHA256 != digest(f.Identity) || json.Unmarshal(f.Identity, &id) != nil:
		return id, model.Errorf(model.Invalid, "%s is damaged, or is another kind of file. %s", path, remedy)
	}
	return id, nil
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
	id.RaftDir = raftDirPrefix + uuid.NewString()
	if err := raftstore.Init(filepath.Join(dir, id.RaftDir), founders); err != nil {
		return err
	}
	return id.save(filepath.Join(dir, identityFile))
}

func loadIdentity(dir string) (identity, error) {
	const remedy = "Delete it, start the node and add it to its cluster again, or recreate the cluster from a backup."
	path := filepath.Join(dir, identityFile)
	id, err := readIdentity(path, remedy)
	if errors.Is(err, fs.ErrNotExist) {
		err = ErrNoCluster
	} else if err == nil && id.RaftDir == "" {
		err = model.Errorf(model.Invalid, "%s is a backup, not a node's identity. %s", path, remedy)
	}
	return id, err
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
