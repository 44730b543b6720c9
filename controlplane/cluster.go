package controlplane

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/google/uuid"
	"golang.org/x/crypto/ssh"
	"golang.org/x/sys/unix"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const (
	askStatus rpc.Method[rpc.None, model.NodeStatus]    = "status"
	askEvents rpc.Method[rpc.None, []model.Event]       = "events"
	askAudit  rpc.Method[rpc.None, []model.AuditRecord] = "audit"
)

func (p *Plane) handleNodeCalls() {
	rpc.Handle(p.nodeCalls, askStatus, func(context.Context, rpc.Caller, rpc.None) (model.NodeStatus, error) {
		var fs unix.Statfs_t
		err := unix.Statfs(p.opts.Dir, &fs)
		leader, _ := p.leader()
		ring := p.raft.Status()
		s := model.NodeStatus{Healthy: true, Started: p.started, Leader: leader.Name, Term: ring.Term, LogTerm: ring.LogTerm, Logged: ring.Logged, Committed: ring.Committed}
		s.Node, s.DiskBytes, s.DiskFreeBytes = p.self, fs.Blocks*uint64(fs.Bsize), fs.Bavail*uint64(fs.Bsize)
		_, expires, certificateErr := p.issuer.Current()
		p.told.mu.Lock()
		defer p.told.mu.Unlock()
		s.Serving, s.LIFFaults, s.CertificateExpires = p.told.version > 0, p.told.faults, expires
		return s, cmp.Or(err, certificateErr)
	})
	rpc.Handle(p.nodeCalls, askEvents, func(context.Context, rpc.Caller, rpc.None) ([]model.Event, error) { return p.events.All() })
	rpc.Handle(p.nodeCalls, askAudit, func(context.Context, rpc.Caller, rpc.None) ([]model.AuditRecord, error) { return p.audit.All() })
	rpc.Handle(p.nodeCalls, askPaths, p.reportPaths)
}

// fromEveryNode returns the answers of the nodes that give one.
func fromEveryNode[Q, R any](ctx context.Context, p *Plane, patience time.Duration, m rpc.Method[Q, R], request Q) (answers []R) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for _, answer := range inParallel(nodes.Where(p.now(), nil), func(n model.Node) *R {
		if answer, err := m.Call(ctx, p.node(n.Name), request); err == nil {
			return &answer
		}
		return nil
	}) {
		if answer != nil {
			answers = append(answers, *answer)
		}
	}
	return answers
}

// NodeStatuses asks each node how it is. It needs no majority.
func (c *Client) NodeStatuses(ctx context.Context) []model.NodeStatus {
	answers := fromEveryNode(ctx, c.p, nodePatience, askStatus, rpc.None{})
	return each(c.LocalView().Nodes(), func(n model.Node) model.NodeStatus {
		status := model.NodeStatus{Node: n}
		if i := slices.IndexFunc(answers, func(s model.NodeStatus) bool { return s.ID == n.ID }); i >= 0 {
			status = answers[i]
		}
		status.Voter = c.p.votes(n)
		return status
	})
}

// SSHFingerprint returns that of the cluster's host key.
func (c *Client) SSHFingerprint() string {
	key, _ := ssh.NewPublicKey(c.p.SSHHostKey().Public()) // SSH knows Ed25519
	return ssh.FingerprintSHA256(key)
}

// Events returns the events of the nodes that answer, newest first.
func (c *Client) Events(ctx context.Context) ([]model.Event, error) {
	if err := c.clusterWide(); err != nil {
		return nil, err
	}
	all := slices.Concat(fromEveryNode(ctx, c.p, nodePatience, askEvents, rpc.None{})...)
	slices.SortStableFunc(all, func(a, b model.Event) int { return b.Time.Compare(a.Time) })
	return all, nil
}

// Audit records a change or a login. Front ends call it, with secrets taken out of the input.
func (c *Client) Audit(input string, outcome error) {
	const most = 4096
	record := model.AuditRecord{Time: c.Now(), Node: c.p.self.Name, Caller: c.caller, Input: input[:min(len(input), most)]}
	if outcome != nil {
		record.Error = outcome.Error()[:min(len(outcome.Error()), most)]
	}
	if err := c.p.audit.Add(record); err != nil {
		c.p.opts.Log.Error("cannot write the audit log", "user", c.caller.User, "input", record.Input, "error", err)
	}
}

// AuditLog returns the audit records of the nodes that answer, oldest first.
func (c *Client) AuditLog(ctx context.Context) ([]model.AuditRecord, error) {
	if err := c.clusterWide(); err != nil {
		return nil, err
	}
	all := slices.Concat(fromEveryNode(ctx, c.p, nodePatience, askAudit, rpc.None{})...)
	slices.SortStableFunc(all, func(a, b model.AuditRecord) int { return a.Time.Compare(b.Time) })
	return all, nil
}

func (c *Client) changeSettings(ctx context.Context, rules func(*state.Tx, *settings) error) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		s := settingsOf(tx.State)
		err := rules(tx, &s)
		settingsTable.Put(tx, "", s)
		return err
	})
}

// ModifyCluster changes the cluster's description.
func (c *Client) ModifyCluster(ctx context.Context, r model.ClusterModify) error {
	return c.changeSettings(ctx, func(_ *state.Tx, s *settings) error {
		set(&s.Cluster.Location, r.Location)
		set(&s.Cluster.Contact, r.Contact)
		return checkText(s.Cluster.Location, s.Cluster.Contact)
	})
}

func between[T cmp.Ordered](what string, v, low, high T, bounds string) error {
	if v < low || v > high {
		return model.Errorf(model.Invalid, "The %s must be %s.", what, bounds)
	}
	return nil
}

// SetThresholds changes the write-back settings.
func (c *Client) SetThresholds(ctx context.Context, t spec.Thresholds) error {
	const month, upToAMonth = 30 * 24 * time.Hour, "from 1s to 30d"
	return c.changeSettings(ctx, func(_ *state.Tx, s *settings) error {
		s.Thresholds = t
		return cmp.Or(
			between("size of a DDR", t.DDRBytes, 4<<10, 1<<30, "from 4KB to 1GB"),
			between("number of DDRs kept", t.DDRsKept, 0, 1000, "from 0 to 1000"),
			between("cache's scrubber interval", t.CacheScrubInterval, time.Second, month, upToAMonth),
			between("idle time before a flush", t.FlushIdle, time.Second, month, upToAMonth),
			between("level at which a cache evicts", t.CacheFullPercent, 10, 100, "from 10% to 100%"),
			between("read-ahead", t.ReadAheadBytes, 0, 64<<20, "at most 64MB"),
			between("origin's scrubber interval", t.OriginScrubInterval, time.Second, month, upToAMonth),
			between("idle time before a recall", t.RecallIdle, time.Second, month, upToAMonth),
			between("XLD limit", t.MaxXLDs, 1, 500000, "from 1 to 500000"),
			between("free space needed for an XLD", t.MinFreePercent, 0, 99, "from 0% to 99%"),
			between("level at which an origin is full", t.OriginFullPercent, 1, 100, "from 1% to 100%"),
			between("credit", t.CreditBytes, 1<<20, 1<<40, "from 1MB to 1TB"),
			between("lease", t.Lease, 10*time.Second, time.Hour, "from 10s to 1h"),
		)
	})
}

// CreateAggregate creates an aggregate.
func (c *Client) CreateAggregate(ctx context.Context, r model.AggregateCreate) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error { return createAggregate(tx, r) })
}

func nodeNamed(s *state.State, name string) error {
	n, err := lookup(s, nodes, name, "Node", name, "cluster show")
	if n.Leaving {
		return model.Errorf(model.WrongState, "Node %q is being removed. Choose another.", name)
	}
	return err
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
