// Package labtest lets a test use a lab as people do: through commands and NFS.
package labtest

import (
	"context"
	"testing"
	"time"
)

// patience only bounds a failure.
const patience = 8 * time.Minute

// host runs a lab, in this process or in another.
type host interface {
	start(context.Context) error
	// stop does nothing to a lab that is stopped.
	stop() error
	exec(ctx context.Context, asJSON bool, script string) (string, error)
}

// Lab is a running lab. It stops when its test ends.
type Lab struct {
	// Ctx ends with the test, or once that has taken far too long.
	Ctx context.Context
	Dir string

	tb   testing.TB
	host host
}

func newLab(tb testing.TB, dir string, h host) *Lab {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), patience)
	tb.Cleanup(cancel)
	l := &Lab{Ctx: ctx, Dir: dir, tb: tb, host: h}
	l.Resume()
	tb.Cleanup(l.Stop)
	return l
}

// Stop shuts the lab down cleanly.
func (l *Lab) Stop() {
	l.tb.Helper()
	l.OK(l.host.stop())
}

// Resume starts a lab that was stopped or killed.
func (l *Lab) Resume() {
	l.tb.Helper()
	l.OK(l.host.start(l.Ctx))
}

// OK ends the test if err is not nil.
func (l *Lab) OK(err error) {
	l.tb.Helper()
	if err != nil {
		l.tb.Fatal(err)
	}
}

// Sites mounts the three volumes of the writeback lab.
func (l *Lab) Sites() (origin, cache2, cache3 *Site) {
	l.tb.Helper()
	return l.On("cluster1").Site("vs1", "vol1"), l.On("cluster2").Site("vs2", "cache2"), l.On("cluster3").Site("vs3", "cache3")
}

// SetRTT sets the round trip between the origin's cluster and each cache's.
func (l *Lab) SetRTT(rtt time.Duration) {
	l.tb.Helper()
	for _, peer := range []string{"cluster2", "cluster3"} {
		l.On("cluster1").Run("lab link modify -cluster cluster1 -peer %s -rtt %dms", peer, rtt.Milliseconds())
	}
}
