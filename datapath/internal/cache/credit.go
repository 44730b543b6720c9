package cache

import (
	"encoding/binary"
	"fmt"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/wire"
)

// credit is the cache's account of the space that its origin has set aside,
// which is Granted less Settled. Both only grow, so a repeated message is harmless.
type credit struct {
	Granted uint64
	Settled uint64
	Dirty   uint64 // the sum of every hold's Cost
}

func (cr *credit) spare() uint64 { return cr.Granted - min(cr.Granted, cr.Settled+cr.Dirty) }

// credit returns the account. Every write changes it, so it is stored as three plain numbers.
func (t *txn) credit() *credit {
	switch value := t.Get(creditKey); len(value) {
	case 0:
	case 3 * 8:
		return &credit{binary.BigEndian.Uint64(value), binary.BigEndian.Uint64(value[8:]), binary.BigEndian.Uint64(value[16:])}
	default:
		t.Fail(fmt.Errorf("%w: the credit cannot be read", store.ErrDamaged))
	}
	return &credit{}
}

func (t *txn) saveCredit(cr *credit) {
	t.Put(creditKey, []byte(store.Key("", cr.Granted, cr.Settled, cr.Dirty)))
}

// account records that a hold's cost changed, and reports whether credit covers that.
func (t *txn) account(before, after uint64) bool {
	if before == after {
		return true
	}
	cr := t.credit()
	covered := after < before || after-before <= cr.spare()
	cr.Dirty += after - before
	if after < before {
		cr.Settled += before - after
		t.then(func() {
			if cr.spare() <= t.c.link.creditTarget/2 {
				signal(t.c.renewNow)
			}
		})
	}
	t.saveCredit(cr)
	return covered
}

// takeCredit applies the origin's grant, and gives back what it no longer wants to set aside.
func (t *txn) takeCredit(grant *wire.Credit) {
	cr := t.credit()
	before := *cr
	cr.Granted = max(cr.Granted, grant.Granted)
	if held := cr.Dirty + cr.spare(); held > grant.Target {
		cr.Settled += min(cr.spare(), held-grant.Target)
	}
	if *cr != before {
		t.saveCredit(cr)
	}
	t.then(func() {
		t.c.link.creditTarget = grant.Target
		if grant.Target == 0 && cr.Settled != before.Settled {
			signal(t.c.renewNow) // the origin's own clients may be waiting for the space
		}
		t.c.announce()
	})
}
