package controlplane

import (
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/sys/unix"

	"flexsh/controlplane/internal/logbook"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/model"
)

const (
	askStatus rpc.Method[rpc.None, model.NodeStatus]             = "status"
	askEvents rpc.Method[int64, logbook.Page[model.Event]]       = "events"
	askAudit  rpc.Method[int64, logbook.Page[model.AuditRecord]] = "audit"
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
	handleLog(p, askEvents, p.events)
	handleLog(p, askAudit, p.audit)
	rpc.Handle(p.nodeCalls, askPaths, p.reportPaths)
}

// fromEveryNode returns the answers of the nodes that give one.
func fromEveryNode[Q, R any](ctx context.Context, p *Plane, patience time.Duration, m rpc.Method[Q, R], request Q) (answers []R) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers, _ = gather(p, func(node string) ([]R, error) {
		answer, err := m.Call(ctx, p.node(node), request)
		if err != nil {
			return nil, err
		}
		return []R{answer}, nil
	})
	return answers
}

func handleLog[T any](p *Plane, m rpc.Method[int64, logbook.Page[T]], book *logbook.Book[T]) {
	rpc.Handle(p.nodeCalls, m, func(_ context.Context, _ rpc.Caller, at int64) (logbook.Page[T], error) { return book.Page(at) })
}

// gather joins the records that each node keeps for itself, and names the nodes that did not give them all.
func gather[T any](p *Plane, from func(node string) ([]T, error)) (all []T, silent []string) {
	type answer struct {
		records []T
		err     error
	}
	members := nodes.Where(p.now(), nil)
	for i, a := range inParallel(members, func(n model.Node) (a answer) {
		a.records, a.err = from(n.Name)
		return a
	}) {
		if all = append(all, a.records...); a.err != nil {
			silent = append(silent, members[i].Name)
		}
	}
	return all, silent
}

// everyLog gathers a log from each node, for as long as that node answers.
func everyLog[T any](ctx context.Context, p *Plane, m rpc.Method[int64, logbook.Page[T]]) (all []T, silent []string) {
	return gather(p, func(node string) ([]T, error) {
		return logbook.Collect(func(at int64) (logbook.Page[T], error) {
			ctx, cancel := context.WithTimeout(ctx, nodePatience)
			defer cancel()
			return m.Call(ctx, p.node(node), at)
		})
	})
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

// Events returns the events of the nodes that answer, newest first, and names the others.
func (c *Client) Events(ctx context.Context) (all []model.Event, silent []string, err error) {
	if err := c.clusterWide(); err != nil {
		return nil, nil, err
	}
	all, silent = everyLog(ctx, c.p, askEvents)
	slices.SortStableFunc(all, func(a, b model.Event) int { return b.Time.Compare(a.Time) })
	return all, silent, nil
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

// AuditLog returns the audit records of the nodes that answer, oldest first, and names the others.
func (c *Client) AuditLog(ctx context.Context) (all []model.AuditRecord, silent []string, err error) {
	if err := c.clusterWide(); err != nil {
		return nil, nil, err
	}
	all, silent = everyLog(ctx, c.p, askAudit)
	slices.SortStableFunc(all, func(a, b model.AuditRecord) int { return a.Time.Compare(b.Time) })
	return all, silent, nil
}
