package controlplane

import (
	"context"
	"slices"
	"time"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

// Client does operations as one caller, within its role. An operation that
// returns a Job has only started it.
type Client struct {
	p       *Plane
	caller  model.Caller
	console bool
	local   bool // see Local
}

// Client returns the client of a caller that Authenticate returned.
func (p *Plane) Client(caller model.Caller) *Client { return &Client{p: p, caller: caller} }

// Console returns the client of whoever is at the node's own console, who may do anything.
func (p *Plane) Console() *Client {
	return &Client{p: p, console: true, caller: model.Caller{User: "admin", Vserver: settingsOf(p.now()).Cluster.Name, Role: model.RoleAdmin, Application: "console"}}
}

// Caller returns who the client acts for.
func (c *Client) Caller() model.Caller { return c.caller }

// Now returns the cluster's time.
func (c *Client) Now() time.Time { return c.p.opts.Clock.Now() }

// wholeCluster stands in place of a Vserver for what only a cluster administrator may change.
const wholeCluster = ""

// stillValid ends the rights of a session whose login has since been deleted, locked or given another role.
func (c *Client) stillValid(s *state.State) error {
	a, _ := accounts.Get(s, state.Key(c.caller.Vserver, c.caller.User))
	if c.console || !a.Locked && slices.ContainsFunc(a.Logins, func(l model.Login) bool {
		return l.Application == c.caller.Application && l.Role == c.caller.Role
	}) {
		return nil
	}
	return model.Errorf(model.Forbidden, "The login of user %q has changed since this session began. Log in again.", c.caller.User)
}

// may reports whether the caller may change a Vserver, or wholeCluster.
func (c *Client) may(s *state.State, vserver string) error {
	switch {
	case c.caller.Role == model.RoleAdmin, c.caller.Role == model.RoleVsadmin && vserver == c.caller.Vserver:
		return c.stillValid(s)
	case c.caller.Role == model.RoleVsadmin:
		return model.Errorf(model.Forbidden, "The role vsadmin is not authorized for that: it manages the volumes and exports of Vserver %q. Ask a cluster administrator.", c.caller.Vserver)
	}
	return model.Errorf(model.Forbidden, "The role %s is not authorized to change anything. Ask an administrator.", c.caller.Role)
}

// change runs rules on behalf of a caller who may change a Vserver.
func (c *Client) change(ctx context.Context, vserver string, rules func(*state.Tx) error) error {
	return c.p.update(ctx, func(tx *state.Tx) error {
		if err := c.may(tx.State, vserver); err != nil {
			return err
		}
		return rules(tx)
	})
}

// authorize returns the latest state to a caller who may change a Vserver.
func (c *Client) authorize(ctx context.Context, vserver string) (*state.State, error) {
	s, err := c.p.latest(ctx)
	if err != nil {
		return nil, err
	}
	return s, c.may(s, vserver)
}

// clusterWide refuses a caller who is confined to a Vserver.
func (c *Client) clusterWide() error {
	if c.caller.Role == model.RoleVsadmin {
		return c.may(c.p.now(), wholeCluster)
	}
	return c.stillValid(c.p.now())
}

// visible returns those of some volumes that the caller may see and keep accepts.
func (c *Client) visible(all []model.Volume, keep func(model.Volume) bool) []model.Volume {
	v := c.LocalView()
	return slices.DeleteFunc(slices.Clone(all), func(x model.Volume) bool { return !v.sees(x.Vserver) || keep != nil && !keep(x) })
}

// View returns the configuration with every finished write or, without a majority, the node's own copy.
func (c *Client) View(ctx context.Context) (View, error) {
	if c.local {
		return c.LocalView(), c.stillValid(c.p.now())
	}
	s, err := c.p.latest(ctx)
	if model.KindOf(err) == model.Unavailable && c.p.ctx.Err() == nil {
		s, err = c.p.now(), nil
	}
	if err != nil {
		return c.LocalView(), err
	}
	return c.viewOf(s), c.stillValid(s)
}

// HasLeader is false while what the node shows may be out of date.
func (c *Client) HasLeader() bool {
	lost := c.p.lostMajority.Load() // Raft takes a few seconds to find that out
	return c.p.raft.Leader() != "" && (lost == nil || time.Since(*lost) > nodePatience)
}

// LocalView returns the node's own copy, which may lag but never waits.
func (c *Client) LocalView() View { return c.viewOf(c.p.now()) }

func (c *Client) viewOf(s *state.State) View {
	if c.caller.Role == model.RoleVsadmin {
		return View{s, c.caller.Vserver}
	}
	return View{s, ""}
}

// Local returns a client whose reads come from the node's own copy, without asking the leader.
func (c *Client) Local() *Client {
	local := *c
	local.local = true
	return &local
}
