package controlplane

import (
	"cmp"
	"context"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

func workloads(s *state.State, group string) []model.Volume {
	return volumes.Where(s, func(v model.Volume) bool { return v.QoSGroup == group })
}

func qosGroupNamed(s *state.State, name string) (model.QoSGroup, error) {
	return lookup(s, qosGroups, name, "Policy group", name, "qos policy-group show")
}

func putNewQoSGroup(tx *state.Tx, g model.QoSGroup) error {
	if _, exists := qosGroups.Get(tx.State, g.Name); exists || g.Name == "none" {
		return taken("Policy group", g.Name)
	}
	qosGroups.Put(tx, g.Name, g)
	return generalNaming.check("a policy group", g.Name)
}

// CreateQoSGroup creates a policy group.
func (c *Client) CreateQoSGroup(ctx context.Context, r model.QoSGroupCreate) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		v, err := dataVserver(tx.State, r.Vserver)
		return cmp.Or(err, putNewQoSGroup(tx, model.QoSGroup{QoSGroup: r.QoSGroup, ID: uuid.NewString(), Vserver: v.Name, VserverID: v.ID}))
	})
}

// ModifyQoSGroup changes or renames a policy group.
func (c *Client) ModifyQoSGroup(ctx context.Context, r model.QoSGroupModify) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		g, err := qosGroupNamed(tx.State, r.Name)
		if err != nil {
			return err
		}
		set(&g.Name, r.NewName)
		set(&g.MaxIOPS, r.MaxIOPS)
		set(&g.MaxBytesPerSecond, r.MaxBytesPerSecond)
		for _, v := range workloads(tx.State, r.Name) {
			v.QoSGroup = g.Name
			volumes.Put(tx, v.ID, v)
		}
		qosGroups.Delete(tx, r.Name)
		return putNewQoSGroup(tx, g)
	})
}

// DeleteQoSGroup deletes a policy group that no volume uses.
func (c *Client) DeleteQoSGroup(ctx context.Context, name string) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		if _, err := qosGroupNamed(tx.State, name); err != nil {
			return err
		}
		if users := workloads(tx.State, name); users != nil {
			return model.Errorf(model.InUse, `Volume %q uses policy group %q. Run "volume modify -qos-policy-group none" first.`, users[0].Name, name)
		}
		qosGroups.Delete(tx, name)
		return nil
	})
}
