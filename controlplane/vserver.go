package controlplane

import (
	"cmp"
	"context"
	"crypto/rand"
	"regexp"
	"strings"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

const maxVservers = 1024

// vserverNameFree also keeps a new name apart from those that peer Vservers go by here.
func vserverNameFree(s *state.State, name string) error {
	_, exists := vservers.Get(s, name)
	if _, peered := vserverPeers.First(s, func(p model.VserverPeer) bool { return p.LocalName == name }); exists || peered {
		return taken("A Vserver or peer Vserver", name)
	}
	return nil
}

func dataVserver(s *state.State, name string) (vserverRow, error) {
	v, err := lookup(s, vservers, name, "Vserver", name, "vserver show")
	if err == nil && v.Type != model.DataVserver {
		err = model.Errorf(model.Invalid, `Vserver %q is not a data Vserver. "vserver show -type data" lists those that are.`, name)
	}
	return v, err
}

// createdVserver is dataVserver for what is to have a volume or a peering, which undoing its creation would strand.
func createdVserver(s *state.State, name string) (vserverRow, error) {
	v, err := dataVserver(s, name)
	root, _ := volumes.Get(s, v.RootVolumeID)
	return v, cmp.Or(err, idle(root))
}

// checkLanguage allows only UTF-8, since names are stored as the bytes that clients send.
func checkLanguage(language string) error {
	if code := strings.ToLower(language); code != "utf8mb4" && !strings.HasSuffix(code, ".utf-8") || len(code) > 32 {
		return model.Errorf(model.Unsupported, "The language %q is not supported. Use one in UTF-8, such as C.UTF-8.", language)
	}
	return nil
}

var notInVolumeName = regexp.MustCompile(`\W|^\d`)

// CreateVserver creates a data Vserver with its root volume and an export policy without rules.
func (c *Client) CreateVserver(ctx context.Context, r model.VserverCreate) (model.Job, error) {
	return c.startJob(ctx, wholeCluster, func(tx *state.Tx, id uint64) (jobRow, error) {
		v := vserverRow{HandleKey: []byte(rand.Text()), Vserver: model.Vserver{
			ID: uuid.NewString(), Name: r.Name, Type: model.DataVserver, IPspace: cmp.Or(r.IPspace, model.DefaultIPspace), Comment: r.Comment,
			Running: true, Language: cmp.Or(r.Language, "C.UTF-8"), RootVolume: cmp.Or(r.RootVolume, notInVolumeName.ReplaceAllString(r.Name, "_")+"_root"),
		}}
		err := cmp.Or(generalNaming.check("a Vserver", r.Name), vserverNameFree(tx.State, r.Name), ipspaceNamed(tx.State, v.IPspace), checkLanguage(v.Language), checkText(r.Comment))
		if err == nil && len(vservers.Where(tx.State, nil)) >= maxVservers {
			err = model.Errorf(model.Limit, "A cluster can have at most %d Vservers. Delete one first.", maxVservers)
		}
		if err != nil {
			return jobRow{}, err
		}
		vservers.Put(tx, v.Name, v)
		putPolicy(tx, v, model.DefaultExportPolicy)
		root, err := newVolume(tx, id, model.VolumeCreate{
			Volume: model.VolumeRef{Vserver: v.Name, Name: v.RootVolume}, Placement: model.Placement{Aggregate: r.Aggregate}, SecurityStyle: r.SecurityStyle,
		})
		if err != nil {
			return jobRow{}, err
		}
		root.Root, root.Junction.Path = true, "/"
		v.RootVolumeID, v.Aggregate = root.ID, root.Aggregates[0]
		vservers.Put(tx, v.Name, v)
		job := onVolume(createVserverJob, root, "")
		job.Description, job.Online = "Create Vserver "+v.Name, true
		return job, putVolume(tx, root)
	})
}

func undoCreateVserver(tx *state.Tx, job *jobRow) {
	undoCreateVolume(tx, job)
	dropVserver(tx, job.Vserver)
}

// dropVserver removes a Vserver with everything of its own but volumes and peerings.
func dropVserver(tx *state.Tx, name string) {
	vservers.Delete(tx, name)
	dropCIFSRows(tx, name)
	deleteWhere(tx, policies, func(p model.ExportPolicy) bool { return p.Vserver == name })
	deleteWhere(tx, lifs, func(l model.LIF) bool { return l.Vserver == name })
	deleteWhere(tx, qosGroups, func(g model.QoSGroup) bool { return g.Vserver == name })
	deleteWhere(tx, permissions, func(p model.PeerPermission) bool { return p.Vserver == name })
	deleteWhere(tx, accounts, func(a account) bool { return a.Vserver == name })
	deleteWhere(tx, samples, func(s sampleRow) bool { return s.Owner == name })
}

func (c *Client) changeVserver(ctx context.Context, name string, rules func(*vserverRow) error) error {
	return c.change(ctx, name, func(tx *state.Tx) error {
		v, err := dataVserver(tx.State, name)
		if err == nil {
			err = rules(&v)
		}
		vservers.Put(tx, name, v)
		return err
	})
}

// ModifyVserver changes a data Vserver.
func (c *Client) ModifyVserver(ctx context.Context, r model.VserverModify) error {
	return c.changeVserver(ctx, r.Name, func(v *vserverRow) error {
		set(&v.Comment, r.Comment)
		set(&v.Language, r.Language)
		set(&v.Running, r.Running)
		return cmp.Or(checkLanguage(v.Language), checkText(v.Comment))
	})
}

// DeleteVserver deletes a Vserver with its root volume, which must be empty or offline.
func (c *Client) DeleteVserver(ctx context.Context, name string) (model.Job, error) {
	s, err := c.authorize(ctx, wholeCluster)
	if err != nil {
		return model.Job{}, err
	}
	v, _ := vservers.Get(s, name)
	var rootFiles uint64
	if root, ok := volumes.Get(s, v.RootVolumeID); ok && root.Online {
		usage, err := askOne(ctx, c.p, askUsage, root)
		if rootFiles = usage.Files; err != nil {
			return model.Job{}, err
		}
	}
	return c.startJob(ctx, wholeCluster, func(tx *state.Tx, _ uint64) (jobRow, error) {
		v, err := dataVserver(tx.State, name)
		other, hasVolume := volumes.First(tx.State, func(x model.Volume) bool { return x.Vserver == name && !x.Root })
		peer, hasPeer := vserverPeers.First(tx.State, func(p model.VserverPeer) bool { return p.Vserver == name })
		root, _ := volumes.Get(tx.State, v.RootVolumeID)
		switch {
		case err != nil:
			return jobRow{}, err
		case hasVolume:
			return jobRow{}, model.Errorf(model.InUse, "Vserver %q still has volume %q. Take its volumes offline and delete them first.", name, other.Name)
		case hasPeer:
			return jobRow{}, cause.VserverStillHasAPeer.Errorf(model.InUse, `Vserver %q is peered with %q. Run "vserver peer delete" first.`, name, peer.LocalName)
		case root.Online && rootFiles > 1:
			return jobRow{}, model.Errorf(model.InUse, `The root volume %q holds files. To delete them with the Vserver, first run "volume offline -vserver %s -volume %[1]s".`, root.Name, name)
		}
		dropVserver(tx, name)
		job := onVolume(deleteJob, root, "")
		job.Description = "Delete Vserver " + name
		return job, cmp.Or(idle(root), unused(root), dropVolume(tx, root))
	})
}
