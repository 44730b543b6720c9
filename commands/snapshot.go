package commands

import (
	"fmt"

	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

type snapshotRow struct {
	within[spec.Snapshot]
	volumeUsed uint64
}

func snapshotFamily() family {
	return family{
		directories: map[string]string{"volume snapshot": "Manage snapshots"},
		commands: []*command{
			show("volume snapshot show", "Display snapshots", layout{positional: "volume", columns: []column{
				{"vserver", "Vserver", 8}, {"volume", "Volume", 8}, {"snapshot", "Snapshot", 37},
				{"size", "Size", 8}, {"blocks", "Total%", 6}, {"usedblocks", "Used%", 5},
			}}, listSnapshots, func(r *recorder, s snapshotRow) {
				putVolumeName(r, s.volume.Ref())
				put(r, "snapshot", text, "Snapshot", s.item.Name).key()
				put(r, "create-time", moment, "Creation Time", s.item.Created)
				put(r, "size", size, "Snapshot Size", s.item.Bytes)
				put(r, "blocks", percent, "Percentage of Total Blocks", share(s.item.Bytes, s.volume.SizeBytes))
				put(r, "usedblocks", percent, "Percentage of Used Blocks", share(s.item.Bytes, s.volumeUsed))
				put(r, "comment", text, "Comment", s.item.Comment)
				put(r, "snapmirror-label", text, "Label for SnapMirror Operations", s.item.Label)
				put(r, "state", text, "Snapshot State", "valid") // one exists only once it is whole
				put(r, "uuid", text, "Snapshot UUID", s.item.ID)
			}),
			action("volume snapshot create", "Take a snapshot, after recalling all dirty data", func(p *params) handler {
				var r model.SnapshotCreate
				volume := p.volume("")
				arg(p, &r.Name, "snapshot", unusedName, "Snapshot").key()
				arg(p, &r.Comment, "comment", text, "Comment")
				arg(p, &r.Label, "snapmirror-label", text, "Label").hardware()
				wait := foreground(p)
				return func(c *call) error {
					r.Volume = *volume
					job, err := c.Client.CreateSnapshot(c.ctx, r)
					return wait(c, job, err)
				}
			}).more("Clients of the origin read it under .snapshot."),
			action("volume snapshot delete", "Delete a snapshot", func(p *params) handler {
				volume, name := p.volume(""), p.snapshot()
				return func(c *call) error {
					question := fmt.Sprintf("Are you sure you want to delete snapshot %q of volume %q in Vserver %q ?", *name, volume.Name, volume.Vserver)
					if err := c.askYes(Confirm, "", question); err != nil {
						return err
					}
					return c.Client.DeleteSnapshot(c.ctx, *volume, *name)
				}
			}).deletes("volume snapshot show"),
			action("volume snapshot restore", "Return a volume to a snapshot", func(p *params) handler {
				volume, name := p.volume(""), p.snapshot()
				return func(c *call) error {
					warning := fmt.Sprintf("Volume %q in Vserver %q will lose every change made since snapshot %q, at the origin and at its caches, and every newer snapshot.",
						volume.Name, volume.Vserver, *name)
					if err := c.confirm(warning); err != nil {
						return err
					}
					job, err := c.Client.RestoreSnapshot(c.ctx, *volume, *name)
					return c.await(job, err)
				}
			}),
		},
	}
}

func (p *params) snapshot() *string {
	name := new(string)
	arg(p, name, "snapshot", text, "Snapshot").key()
	return name
}

func listSnapshots(c *call) (rows []snapshotRow, err error) {
	var usage map[string]spec.Usage
	found, err := perVolume(func(v model.Volume) bool { return !isCache(v) }, func(c *call, volumes []model.Volume) (map[string][]spec.Snapshot, error) {
		usage = c.Client.Usage(c.ctx, volumes)
		return c.Client.Snapshots(c.ctx, volumes)
	})(c)
	for _, s := range found {
		rows = append(rows, snapshotRow{s, usage[s.volume.ID].UsedBytes})
	}
	return rows, err
}
