package controlplane

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// Found prepares the directories of a new cluster's nodes, one for each of f.Nodes.
func Found(f model.Founding, dirs []string) error {
	tx := state.NewMachine(schema).Begin()
	if err := found(tx, f); err != nil {
		return err
	}
	_, hostKey, keyErr := ed25519.GenerateKey(nil)
	authority, err := pki.NewAuthority(f.Name + " authority")
	if err := errors.Join(keyErr, err); err != nil {
		return err
	}
	if err := createCertificate(tx, model.CertificateCreate{}, authority); err != nil {
		return err
	}
	id := identity{charter: charter{Authority: authority, SSHHostKey: hostKey, Genesis: tx.Image()}}
	id.Genesis.Version = 1
	founders := each(nodes.Where(tx.State, nil), member)
	var group errgroup.Group
	for i, n := range f.Nodes {
		own := id
		own.Node = n.Name
		group.Go(func() error { return own.install(dirs[i], founders) })
	}
	return group.Wait()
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
	err := createIPspace(tx, clusterIPspace)
	lif := 0
	for _, n := range f.Nodes {
		putNode(tx, n.Name, n.Addr)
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
