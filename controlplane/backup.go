package controlplane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/model"
)

const (
	backupsDir   = "backups"
	backupSuffix = ".json"
)

const (
	callCreateBackup rpc.Method[string, model.Backup]     = "create-backup"
	callDeleteBackup rpc.Method[string, rpc.None]         = "delete-backup"
	askBackups       rpc.Method[rpc.None, []model.Backup] = "backups"
)

func backupPath(dir, name string) (string, error) {
	name = strings.TrimSuffix(name, backupSuffix)
	return filepath.Join(dir, backupsDir, name+backupSuffix), generalNaming.check("a backup", name)
}

// saveSuperseded keeps a configuration that a node is about to give up.
func saveSuperseded(dir string, id identity) error {
	path, _ := backupPath(dir, fmt.Sprintf("superseded-%d-%d", id.Epoch, id.Genesis.Version)) // the name is well formed
	return id.save(path)
}

func noBackup(path string) error {
	return model.Errorf(model.NotFound, `There is no backup %s. "system configuration backup show" lists those there are; one from elsewhere must be copied into that folder.`, path)
}

func loadBackup(dir, name string) (id identity, err error) {
	path, err := backupPath(dir, name)
	if err != nil {
		return id, err
	}
	if id, err = readIdentity(path, "Use another copy."); errors.Is(err, fs.ErrNotExist) {
		err = noBackup(path)
	}
	return id, err
}

func (p *Plane) describeBackup(path string) (model.Backup, error) {
	info, err := os.Stat(path)
	if err != nil {
		return model.Backup{}, err
	}
	path, err = filepath.Abs(path)
	return model.Backup{Node: p.self.Name, Name: strings.TrimSuffix(info.Name(), backupSuffix), Path: path, SizeBytes: uint64(info.Size()), Created: info.ModTime()}, err
}

func (p *Plane) handleBackups() {
	rpc.Handle(p.nodeCalls, callCreateBackup, func(ctx context.Context, _ rpc.Caller, name string) (model.Backup, error) {
		path, err := backupPath(p.opts.Dir, name)
		if err != nil {
			return model.Backup{}, err
		}
		if _, err := os.Stat(path); err == nil {
			return model.Backup{}, taken("Backup", name)
		}
		s, err := p.latest(ctx)
		if err == nil {
			err = identity{charter: p.charterAt(s), Node: p.self.Name}.save(path)
		}
		if err != nil {
			return model.Backup{}, err
		}
		return p.describeBackup(path)
	})
	rpc.Handle(p.nodeCalls, callDeleteBackup, func(_ context.Context, _ rpc.Caller, name string) (rpc.None, error) {
		path, err := backupPath(p.opts.Dir, name)
		if err == nil {
			err = os.Remove(path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = noBackup(path)
		}
		return rpc.None{}, err
	})
	rpc.Handle(p.nodeCalls, askBackups, func(context.Context, rpc.Caller, rpc.None) (all []model.Backup, _ error) {
		entries, _ := os.ReadDir(filepath.Join(p.opts.Dir, backupsDir)) // the folder comes with the first backup
		for _, e := range entries {
			if b, err := p.describeBackup(filepath.Join(p.opts.Dir, backupsDir, e.Name())); err == nil && strings.HasSuffix(e.Name(), backupSuffix) {
				all = append(all, b)
			}
		}
		return all, nil
	})
}

// onNode makes an administrator's call to a node, or with "" to this one.
func onNode[Q, R any](ctx context.Context, c *Client, node string, m rpc.Method[Q, R], request Q) (reply R, err error) {
	node = cmp.Or(node, c.p.self.Name)
	if err := cmp.Or(c.may(c.p.now(), wholeCluster), nodeNamed(c.p.now(), node)); err != nil {
		return reply, err
	}
	reply, err = m.Call(ctx, c.p.node(node), request)
	return reply, nodeDown(node, err)
}

// CreateBackup saves the configuration on a node, or with "" on this one. The name defaults to one with the time in it.
func (c *Client) CreateBackup(ctx context.Context, node, name string) (model.Backup, error) {
	return onNode(ctx, c, node, callCreateBackup, cmp.Or(name, c.LocalView().Cluster().Name+c.Now().Format(".2006-01-02.15_04_05")))
}

// DeleteBackup deletes one.
func (c *Client) DeleteBackup(ctx context.Context, node, name string) error {
	_, err := onNode(ctx, c, node, callDeleteBackup, name)
	return err
}

// Backups returns those of the nodes that answer, and names the others.
func (c *Client) Backups(ctx context.Context) (all []model.Backup, silent []string, err error) {
	if err := c.clusterWide(); err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	all, silent = gather(c.p, func(node string) ([]model.Backup, error) { return askBackups.Call(ctx, c.p.node(node), rpc.None{}) })
	return all, silent, nil
}
