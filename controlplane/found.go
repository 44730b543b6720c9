package controlplane

import (
	"cmp"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
)

const (
	identityFile    = "identity.json"
	identityVersion = 1
)

// identity is what a node is given when its cluster is founded. Its keys stay out of the Raft log.
type identity struct {
	Version     int
	Node        string
	Certificate pki.Credential
	Authority   pki.Credential
	SSHHostKey  ed25519.PrivateKey
	// Genesis is the cluster's first change, which comes before its log.
	Genesis state.Change
}

// Found prepares the directories of a new cluster's nodes, one for each of f.Nodes.
func Found(f model.Founding, dirs []string) error {
	tx := state.NewMachine(schema).Begin()
	if err := found(tx, f); err != nil {
		return err
	}
	_, hostKey, keyErr := ed25519.GenerateKey(nil)
	authority, err := pki.Issue(f.Name+" authority", nil)
	if err := errors.Join(keyErr, err); err != nil {
		return err
	}
	if err := createCertificate(tx, model.CertificateCreate{}, authority); err != nil {
		return err
	}
	id := identity{Version: identityVersion, Genesis: tx.Change("genesis"), SSHHostKey: hostKey, Authority: authority}
	for i, n := range f.Nodes {
		id.Node = n.Name
		if id.Certificate, err = pki.Issue(n.Name, &authority); err != nil {
			return err
		}
		encoded, err := json.Marshal(id)
		if err := errors.Join(err, disk.MkdirAll(dirs[i])); err != nil {
			return err
		}
		if err := disk.Replace(filepath.Join(dirs[i], identityFile), encoded); err != nil {
			return err
		}
	}
	return nil
}

func found(tx *state.Tx, f model.Founding) error {
	if err := clusterNaming.check("a cluster", f.Name); err != nil {
		return err
	}
	if slices.Contains([]string{"all", "cluster", "default", "local", "localhost"}, strings.ToLower(f.Name)) {
		return model.Errorf(model.Invalid, "The name %q is reserved. Choose another.", f.Name)
	}
	settingsTable.Put(tx, "", settings{
		Cluster: model.Cluster{
			ID: uuid.NewString(), Name: f.Name, Serial: fmt.Sprintf("1-80-%06d", rand.IntN(1e6)),
			Release: cmp.Or(f.Release, model.DefaultRelease()), Created: time.Now(),
		},
		Thresholds: spec.DefaultThresholds(), PeerPolicy: model.PeerPolicy{MinPassphraseLength: 8},
	})
	ipspaces.Put(tx, model.DefaultIPspace, model.IPspace{ID: uuid.NewString(), Name: model.DefaultIPspace})
	putSystemVserver(tx, f.Name, model.AdminVserver, model.DefaultIPspace)
	err := createIPspace(tx, model.ClusterIPspace)
	lif := 0
	for _, n := range f.Nodes {
		nodes.Put(tx, n.Name, model.Node{ID: uuid.NewString(), Name: n.Name, Addr: n.Addr})
		putSystemVserver(tx, n.Name, model.NodeVserver, "")
		if n.Aggregate != "" {
			err = cmp.Or(err, createAggregate(tx, model.AggregateCreate{Name: n.Aggregate, Node: n.Name}))
		}
		for _, addr := range n.InterclusterAddrs {
			lif++
			err = cmp.Or(err, createLIF(tx, model.LIFCreate{
				Vserver: f.Name, Name: fmt.Sprintf("%s_icl%02d", f.Name, lif), ServicePolicy: model.InterclusterPolicy, Address: addr, HomeNode: n.Name,
			}))
		}
	}
	admin := model.AccountRef{Vserver: f.Name, User: "admin"}
	first := account{AccountRef: admin}
	for _, application := range []string{"http", "ssh"} {
		first.Logins = append(first.Logins, model.Login{LoginRef: model.LoginRef{AccountRef: admin, Application: application, Method: model.Password}, Role: model.RoleAdmin})
	}
	if f.AdminPassword != "" {
		first.Password = hashPassword(f.AdminPassword)
	}
	first.save(tx)
	return err
}

func loadIdentity(dir string) (id identity, err error) {
	path := filepath.Join(dir, identityFile)
	encoded, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(encoded, &id)
	}
	switch {
	case err != nil:
		return id, fmt.Errorf("cannot read the node's identity: %w", err)
	case id.Version != identityVersion:
		return id, fmt.Errorf("%s has format version %d and this flexsh reads version %d; use the release that wrote it, or a later one", path, id.Version, identityVersion)
	}
	return id, nil
}
