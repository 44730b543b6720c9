package controlplane

import (
	"cmp"
	"context"
	"slices"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

// CreateAggregate creates an aggregate.
func (c *Client) CreateAggregate(ctx context.Context, r model.AggregateCreate) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error { return createAggregate(tx, r) })
}

func createAggregate(tx *state.Tx, r model.AggregateCreate) error {
	if r.Node == "" {
		load := func(n model.Node) int {
			return len(aggregates.Where(tx.State, func(a model.Aggregate) bool { return a.Node == n.Name }))
		}
		r.Node = slices.MinFunc(nodes.Where(tx.State, nil), func(a, b model.Node) int { return load(a) - load(b) }).Name
	}
	if _, exists := aggregates.Get(tx.State, r.Name); exists {
		return taken("Aggregate", r.Name)
	}
	aggregates.Put(tx, r.Name, model.Aggregate{ID: uuid.NewString(), Name: r.Name, Node: r.Node, DiskCount: r.DiskCount})
	return cmp.Or(volumeNaming.check("an aggregate", r.Name), nodeNamed(tx.State, r.Node))
}

func aggregateNamed(s *state.State, name string) (model.Aggregate, error) {
	return lookup(s, aggregates, name, "Aggregate", name, "storage aggregate show")
}

// DeleteAggregate deletes an aggregate that has no volumes.
func (c *Client) DeleteAggregate(ctx context.Context, name string) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		a, err := aggregateNamed(tx.State, name)
		if aggregates.Delete(tx, name); a.Volumes > 0 {
			return model.Errorf(model.InUse, "Aggregate %q still has volumes. Delete them first.", name)
		}
		return err
	})
}
