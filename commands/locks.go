package commands

import (
	"fmt"
	"path"

	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

func locksFamily() family {
	return family{
		directories: map[string]string{"vserver locks": "Manage the lock delegations of origin volumes"},
		commands: []*command{
			show("vserver locks show", "Display the XLDs that this cluster's origins have granted", layout{
				columns: []column{
					{"volume", "Volume", 8}, {"path", "Object Path", 25}, {"lif", "LIF", 11}, {"protocol", "Protocol", 9},
					{"type", "Lock Type", 11}, {"holder-cluster", "Client", 10},
				},
				section: func(get func(string) string) string { return "Vserver: " + get("vserver") },
				detail: func(get func(string) string) string {
					return fmt.Sprintf("         Holder: cache %s in %s, %s; State: %s", get("holder-volume"), get("holder-vserver"), get("holder-status"), get("state"))
				},
			}, perVolume(isOrigin, func(c *call, volumes []model.Volume) (map[string][]spec.Lock, error) {
				return c.Client.Locks(c.ctx, volumes)
			}),
				func(r *recorder, l within[spec.Lock]) {
					putVolumeName(r, l.volume.Ref())
					put(r, "lif", lifName, "Logical Interface", "")
					put(r, "path", filePath, "Object Path", path.Join(l.volume.Junction.Path, l.item.Path)).key()
					put(r, "protocol", text, "Lock Protocol", "flexcache")
					put(r, "type", text, "Lock Type", "xld")
					put(r, "state", text, "Lock State", map[bool]string{false: "granted", true: "recalling"}[l.item.Recalling])
					put(r, "holder-cluster", text, "Holder's Cluster", l.item.Holder.Cluster)
					put(r, "holder-vserver", text, "Holder's Vserver", l.item.Holder.Vserver)
					put(r, "holder-volume", text, "Holder's Volume", l.item.Holder.Volume)
					put(r, "holder-status", connectionState, "Holder's Connection", l.item.Connected)
					put(r, "constituent", integer, "Constituent", l.item.Constituent)
					put(r, "epoch", count, "Epoch", l.item.Epoch)
					put(r, "granted", moment, "Granted", l.item.Granted)
				}),
			action("vserver locks break", "Revoke a cache's XLD on a file", func(p *params) handler {
				volume := p.volume("")
				var file string
				arg(p, &file, "path", filePath, "Object Path, Beginning with the Junction Path").required()
				return func(c *call) error {
					warning := fmt.Sprintf("Breaking the lock on %q keeps the origin's version of the file. What its holder has not flushed will never reach it; "+
						"that cache sets its own version aside as an orphan when it reconnects.", file)
					if err := c.confirm(warning); err != nil {
						return err
					}
					return c.Client.BreakLock(c.ctx, *volume, file)
				}
			}).advanced().actsOn("vserver locks show"),
		},
	}
}
