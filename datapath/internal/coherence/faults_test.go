package coherence

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// nemesis injects one fault at a time. A schedule has several.
type nemesis struct {
	*schedule
	rng *rand.Rand
}

// faults returns every kind of fault by name. Each lasts a while, is mended, and
// reports whether it found anything to act on.
func faults() map[string]func(*nemesis) bool {
	return map[string]func(*nemesis) bool{
		"links cut":              (*nemesis).cutLink,
		"links cut past a lease": (*nemesis).outlastLease,
		"links cut one way":      (*nemesis).cutOneWay,
		"links slowed":           (*nemesis).slowLink,
		"caches halted":          func(n *nemesis) bool { return n.haltSites(n.anyCache()) },
		"origins halted":         func(n *nemesis) bool { return n.haltSites(n.sites[0]) },
		"pairs halted":           func(n *nemesis) bool { return n.haltSites(n.sites[0], n.anyCache()) },
		"sites restarted":        (*nemesis).restartSite,
		"disks filled":           (*nemesis).fillDisk,
		"disks failed":           (*nemesis).failDisk,
		"origin volumes filled":  (*nemesis).fillVolume,
		"clocks moved":           (*nemesis).moveClocks,
		"modes switched":         (*nemesis).switchMode,
		"snapshots taken":        (*nemesis).takeSnapshot,
		"volumes checked":        (*nemesis).checkVolume,
		"XLDs revoked":           (*nemesis).revokeXLD,
	}
}

func (n *nemesis) anySite() *site  { return n.sites[n.rng.IntN(len(n.sites))] }
func (n *nemesis) anyCache() *site { return n.sites[1+n.rng.IntN(len(n.sites)-1)] }

func (n *nemesis) upTo(limit time.Duration) time.Duration {
	return time.Duration(n.rng.Int64N(int64(limit))).Truncate(time.Millisecond)
}

// linger lets a fault last: a moment, a few bursts, or long enough to be noticed.
func (n *nemesis) linger() {
	time.Sleep(n.upTo([]time.Duration{20 * time.Millisecond, 2 * time.Second, 6 * time.Second}[n.rng.IntN(3)]))
}

// intoBurst waits until the clients' calls are under way.
func (n *nemesis) intoBurst() { time.Sleep(n.untilBurst() + n.upTo(40*time.Millisecond)) }

func isolate(s *site) (mend func()) {
	outward, homeward := s.link.outward.cut(), s.link.homeward.cut()
	return func() { outward(); homeward() }
}

func (n *nemesis) cutLink() bool {
	defer isolate(n.anyCache())()
	n.linger()
	return true
}

func (n *nemesis) outlastLease() bool {
	defer isolate(n.anyCache())()
	time.Sleep(shortLease + time.Second + n.upTo(3*time.Second))
	return true
}

func (n *nemesis) anyLane() *lane {
	l := n.anyCache().link
	return []*lane{&l.outward, &l.homeward}[n.rng.IntN(2)]
}

func (n *nemesis) cutOneWay() bool {
	defer n.anyLane().cut()()
	n.linger()
	n.linger()
	return true
}

func (n *nemesis) slowLink() bool {
	l, extra := n.anyLane(), int64(n.upTo(1500*time.Millisecond))
	l.delay.Add(extra)
	defer l.delay.Add(-extra)
	n.linger()
	return true
}

// takeOver gives a nemesis the disks and the power of some sites, named in order.
// It excuses the errors that clients get until the result is called.
func (n *nemesis) takeOver(sites ...*site) (release func()) {
	for _, s := range sites {
		n.machines[s] <- struct{}{}
	}
	n.intoBurst()
	calm := n.trouble()
	return func() {
		for _, s := range sites {
			<-n.machines[s]
		}
		calm()
	}
}

func (s *schedule) cutPower(at *site, rng *rand.Rand) {
	life := at.running.Load()
	life.off()
	s.locked(func() { s.powerLost[life] = interval{call: s.now(), at: time.Since(s.began)} })
	at.halt(rng)
}

func (s *schedule) powerOn(at *site) {
	at.start()
	s.reconfigure(func() {}) // it may have missed a change while it started
}

func (n *nemesis) haltSites(sites ...*site) bool {
	defer n.takeOver(sites...)()
	for _, s := range sites {
		n.cutPower(s, n.rng)
	}
	for _, i := range n.rng.Perm(len(sites)) {
		time.Sleep(n.upTo(time.Second))
		n.powerOn(sites[i])
	}
	return true
}

func (n *nemesis) restartSite() bool {
	s := n.anySite()
	defer n.takeOver(s)()
	s.stop()
	n.powerOn(s)
	return true
}

func (n *nemesis) fillDisk() bool {
	s := n.anySite()
	defer n.takeOver(s)()
	s.disk.FailWrites(syscall.ENOSPC)
	n.linger()
	if n.rng.IntN(4) == 0 {
		time.Sleep(shortLease)
	}
	s.disk.FailWrites(nil)
	return true
}

// failDisk ends with a power loss, since a failed write or sync stops a volume until its node restarts.
func (n *nemesis) failDisk() bool {
	s := n.anySite()
	defer n.takeOver(s)()
	fail := []func(error){s.disk.FailWrites, s.disk.FailSyncs}[n.rng.IntN(2)]
	fail(syscall.EIO)
	time.Sleep(n.upTo(failingFor))
	fail(nil)
	time.Sleep(n.upTo(failingFor))
	n.cutPower(s, n.rng)
	n.powerOn(s)
	return true
}

// fillVolume shrinks the origin to about what it holds.
func (n *nemesis) fillVolume() bool {
	defer n.trouble()()
	usage, err := n.origin().Usage()
	if err != nil {
		return false
	}
	n.reconfigure(func() { n.originSize = usage.UsedBytes + n.rng.Uint64N(usage.UsedBytes/2+1) })
	n.linger()
	n.reconfigure(func() { n.originSize = 1 << 30 })
	return true
}

// moveClocks moves them as a lab does, or all without warning, or one cache's alone.
func (n *nemesis) moveClocks() bool {
	switch d := n.upTo([]time.Duration{2 * shortLease, time.Hour}[n.rng.IntN(2)]); n.rng.IntN(3) {
	case 0:
		ctx, cancel := context.WithTimeout(n.ctx, 2*time.Second)
		defer cancel()
		for _, s := range n.sites[1:] {
			s.cache().ExtendLease(ctx, d)
		}
		n.jump(d)
	case 1:
		n.jump(d)
	default:
		n.anyCache().clock.Advance(d)
	}
	return true
}

// switchMode changes a cache's mode for a while. A drain that succeeds must leave nothing held.
func (n *nemesis) switchMode() bool {
	s := n.anyCache()
	was := s.config().Volume.Origin.Writeback
	for _, writeback := range []bool{!was, was} {
		n.intoBurst()
		if n.watches[s].setMode(writeback); !writeback {
			n.drain(s)
		}
		n.linger()
	}
	return true
}

func (s *schedule) drain(at *site) (drained bool) {
	ctx, cancel := context.WithTimeout(s.ctx, 3*time.Second)
	defer cancel()
	c := at.cache()
	if c.Drain(ctx, func(spec.Progress) {}) != nil {
		return false
	}
	if status, err := c.Status(); err == nil && status.XLDs > 0 {
		s.complain("%s holds %d XLDs after it was drained", at.name, status.XLDs)
	}
	return true
}

// takeSnapshot notes when a snapshot was taken. It is read at the end, after every other fault.
func (n *nemesis) takeSnapshot() bool {
	ctx, cancel := context.WithTimeout(n.ctx, 3*time.Second)
	defer cancel()
	name, life := fmt.Sprint("snapshot", n.serial.Add(1)), n.sites[0].running.Load()
	s := interval{site: n.sites[0], call: n.now(), at: time.Since(n.began)}
	if life.origin.CreateSnapshot(ctx, spec.Snapshot{ID: name, Name: name}) != nil || life.on.Err() != nil {
		return false
	}
	s.end = n.now()
	n.locked(func() { n.snapshots[name] = s })
	return true
}

// checkVolume runs the checker slowly, so that the volume changes under it.
func (n *nemesis) checkVolume() bool {
	s := n.anySite()
	report, err := s.audit(func(spec.Progress) { time.Sleep(n.upTo(100 * time.Millisecond)) })
	if err == nil && len(report.Problems)+report.DroppedPages > 0 {
		n.complain("the check of %s found %+v", s.name, report)
	}
	return err == nil
}

// revokeXLD cuts a holder off and breaks its XLD on a lasting file.
func (n *nemesis) revokeXLD() bool {
	held := func(by string) []spec.GrantedXLD {
		locks, _ := n.origin().XLDs() // an origin that is down has none to break
		return slices.DeleteFunc(locks, func(l spec.GrantedXLD) bool {
			return !n.isLasting(vfs.Inode(l.Inode)) || vfs.Inode(l.Inode) == n.lockedFile().Inode || by != "" && l.Holder.VolumeID != by
		})
	}
	locks := held("")
	for tries := 0; len(locks) == 0 && tries < 10; tries++ {
		n.intoBurst()
		locks = held("")
	}
	if len(locks) == 0 {
		return false
	}
	holder := n.sites[slices.IndexFunc(n.sites, func(s *site) bool { return s.name == locks[0].Holder.VolumeID })]
	defer isolate(holder)()
	time.Sleep(time.Millisecond + n.upTo(time.Second))
	life := n.sites[0].running.Load()
	if locks = held(holder.name); len(locks) == 0 {
		return false
	}
	r := &revocation{holder: holder, file: vfs.Inode(locks[0].Inode), granted: n.watches[holder].grantOf(locks[0].Epoch), greeted: never, renewed: never}
	r.began = n.now()
	r.certain = life.origin.BreakLock(r.file) == nil && life.on.Err() == nil
	r.ended = n.now()
	n.locked(func() { n.revocations = append(n.revocations, r) })
	n.linger()
	return r.certain
}
