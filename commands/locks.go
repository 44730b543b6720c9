package commands

import (
	"cmp"
	"fmt"
	"math"
	"path"
	"slices"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	lockProtocol = grammar.Enum(spec.LockNLM, spec.LockNFS4, spec.LockNFS41, spec.LockCIFS, spec.LockFUSE, spec.LockFlexCache)
	lockType     = grammar.Enum(spec.RangeLock, spec.ShareLock, spec.SLD, spec.XLD)
	byteNumber   = grammar.Integer[uint64](0, math.MaxUint64)
)

// lockRow is any lock. xld is set for an XLD that keeps writes.
type lockRow struct {
	spec.FileLock
	xld *spec.GrantedXLD
}

func locksFamily() family {
	return family{
		directories: map[string]string{"vserver locks": "Manage clients' locks and caches' lock delegations"},
		commands: []*command{
			show("vserver locks show", "Display clients' locks, and what this cluster's origins have granted to caches", layout{
				columns: []column{
					{"volume", "Volume", 8}, {"path", "Object Path", 25}, {"lif", "LIF", 11}, {"protocol", "Protocol", 9},
					{"type", "Lock Type", 11}, {"client", "Client", 10},
				},
				section: func(get func(string) string) string { return "Vserver: " + get("vserver") },
				detail:  lockDetail,
			}, perVolume(func(model.Volume) bool { return true }, listLocks), describeLock).
				more("A cache's clients are listed in the cache's cluster. Its origin shows the sum of their locks under the protocol flexcache."),
			action("vserver locks break", "End the locks on a file, a cache's XLD included", func(p *params) handler {
				var r model.LockBreak
				volume := p.volume("")
				arg(p, &r.Path, "path", filePath, "Object Path, Beginning with the Junction Path").required()
				arg(p, &r.Protocol, "protocol", lockProtocol, "Only Locks of This Protocol")
				arg(p, &r.Client, "client-address", text, "Only Locks of This Client")
				return func(c *call) error {
					if r.Client == "-" { // as a query gives it for a cache
						r.Client = ""
					}
					warning := fmt.Sprintf("Breaking the locks on %q lets others change it while their holders may still be using it.", r.Path)
					if (spec.LockBreak{Protocol: r.Protocol, Client: r.Client}).Selects(spec.LockFlexCache, "") {
						warning += " Breaking an XLD keeps the origin's version of the file. What its holder has not flushed will never reach it; " +
							"that cache sets its own version aside as an orphan when it reconnects."
					}
					if err := c.confirm(warning); err != nil {
						return err
					}
					r.Volume = *volume
					return c.Client.BreakLocks(c.ctx, r)
				}
			}).advanced().actsOn("vserver locks show"),
		},
	}
}

func listLocks(c *call, volumes []model.Volume) (map[string][]lockRow, error) {
	xlds, xldErr := c.Client.XLDs(c.ctx, slices.DeleteFunc(slices.Clone(volumes), func(v model.Volume) bool { return !isOrigin(v) }))
	others, err := c.Client.FileLocks(c.ctx, volumes)
	rows := map[string][]lockRow{}
	for _, v := range volumes {
		for _, x := range xlds[v.ID] {
			l := spec.FileLock{Path: x.Path, Protocol: spec.LockFlexCache, Type: spec.XLD, Holder: x.Holder, Connected: x.Connected}
			rows[v.ID] = append(rows[v.ID], lockRow{l, &x})
		}
		for _, l := range others[v.ID] {
			rows[v.ID] = append(rows[v.ID], lockRow{FileLock: l})
		}
		slices.SortStableFunc(rows[v.ID], func(a, b lockRow) int {
			return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Protocol, b.Protocol))
		})
	}
	return rows, cmp.Or(xldErr, err)
}

func describeLock(r *recorder, row within[lockRow]) {
	l, xld, state := row.item, cmp.Or(row.item.xld, &spec.GrantedXLD{}), "granted"
	if xld.Recalling {
		state = "recalling"
	} else if l.Revoked {
		state = "revoked"
	}
	ofCache, isRange := l.Protocol == spec.LockFlexCache, l.Type == spec.RangeLock
	length := l.Last - l.First + 1
	if l.Last == math.MaxUint64 {
		length = math.MaxUint64
	}
	putVolumeName(r, row.volume.Ref())
	put(r, "lif", lifName, "Logical Interface", "")
	put(r, "path", filePath, "Object Path", path.Join(row.volume.Junction.Path, l.Path))
	put(r, "protocol", lockProtocol, "Lock Protocol", l.Protocol)
	put(r, "client-address", text, "Client Address", l.Client).key()
	put(r, "type", lockType, "Lock Type", l.Type)
	put(r, "state", text, "Lock State", state)
	put(r, "client", text, "Client", cmp.Or(l.Client, l.Holder.Cluster))
	put(r, "bytelock-offset", byteNumber, "Bytelock Starting Offset", l.First).when(isRange)
	put(r, "bytelock-length", byteNumber, "Number of Bytes Locked", length).when(isRange)
	put(r, "bytelock-exclusive", boolean, "Bytelock is Exclusive", l.Exclusive).when(isRange)
	put(r, "sharelock-mode", text, "Shared Lock Access Mode", l.Mode)
	put(r, "holder-cluster", text, "Holder's Cluster", l.Holder.Cluster)
	put(r, "holder-vserver", text, "Holder's Vserver", l.Holder.Vserver)
	put(r, "holder-volume", text, "Holder's Volume", l.Holder.Volume)
	put(r, "holder-status", connectionState, "Holder's Connection", l.Connected).when(ofCache)
	put(r, "constituent", integer, "Constituent", xld.Constituent).when(l.xld != nil)
	put(r, "epoch", count, "Epoch", xld.Epoch).when(l.xld != nil)
	put(r, "granted", moment, "Granted", xld.Granted).when(l.xld != nil)
}

func lockDetail(get func(string) string) string {
	const indent = "         "
	detail := indent
	switch spec.LockType(get("type")) {
	case spec.RangeLock:
		detail += fmt.Sprintf("Bytelock Offset(Length): %s (%s); Exclusive: %s; ", get("bytelock-offset"), get("bytelock-length"), get("bytelock-exclusive"))
	case spec.ShareLock:
		detail += fmt.Sprintf("Sharelock Mode: %s; ", get("sharelock-mode"))
	default:
	}
	if spec.LockProtocol(get("protocol")) == spec.LockFlexCache {
		detail += fmt.Sprintf("Holder: cache %s in %s, %s; ", get("holder-volume"), get("holder-vserver"), get("holder-status"))
	}
	return detail + "State: " + get("state")
}
