package commands

import (
	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	endpointType = grammar.Enum("none", "cache", "origin")
	volumeStyle  = grammar.Switch("flexgroup", "flexvol")
)

type volumeRow struct {
	model.Volume
	parent string
	usage  spec.Usage
	// measured is false if the volume is offline, its node is down or nobody asked.
	measured  bool
	snapshots *int
}

func volumeShow() *command {
	return show("volume show", "Display volumes", layout{positional: "volume", columns: []column{
		{"vserver", "Vserver", 9}, {"volume", "Volume", 12}, {"aggregate", "Aggregate", 12}, {"state", "State", 10}, {"type", "Type", 4},
		{"size", "Size", 10}, {"available", "Available", 10}, {"percent-used", "Used%", 5},
	}, views: map[string][]column{"junction": {
		{"vserver", "Vserver", 9}, {"volume", "Volume", 12}, {"junction-active", "Junction\nActive", 8},
		{"junction-path", "Junction Path", 25}, {"junction-parent", "Junction\nParent", 12},
	}}}, listVolumes, describeVolume)
}

func listVolumes(c *call) ([]volumeRow, error) {
	volumes, err := c.volumes(func(model.Volume) bool { return true })
	if err != nil {
		return nil, err
	}
	var usage map[string]spec.Usage
	if c.needs("available", "used", "percent-used", "physical-used", "physical-used-percent", "size-used-by-snapshots", "flexcache-credit", "files-used") {
		usage = c.Client.Usage(c.ctx, volumes)
	}
	var snapshots map[string][]spec.Snapshot
	var unanswered error
	if c.needs("snapshot-count") {
		snapshots, unanswered = c.Client.Snapshots(c.ctx, volumes)
	}
	local, rows := c.Client.LocalView(), make([]volumeRow, len(volumes))
	for i, v := range volumes {
		row := &rows[i]
		row.Volume = v
		row.usage, row.measured = usage[v.ID]
		if list, ok := snapshots[v.ID]; v.Cache == nil && (ok || unanswered == nil) {
			row.snapshots = new(len(list))
		}
		if v.Junction.ParentID != "" {
			parent, _ := local.VolumeByID(v.Junction.ParentID) // one deleted just now shows as none
			row.parent = parent.Name
		}
	}
	return rows, nil
}

func describeVolume(r *recorder, v volumeRow) {
	used, known := v.usage.UsedBytes, v.measured && v.Online
	aggregate, endpoint, snapshots := "", "none", 0
	if !v.FlexGroup && len(v.Aggregates) > 0 {
		aggregate = v.Aggregates[0]
	}
	if isCache(v.Volume) {
		endpoint = "cache"
	} else if isOrigin(v.Volume) {
		endpoint = "origin"
	}
	if v.snapshots != nil {
		snapshots = *v.snapshots
	}
	putVolumeName(r, v.Ref()).key()
	put(r, "aggregate", aggregateName, "Aggregate Name", aggregate)
	put(r, "aggr-list", aggregateNames, "List of Aggregates for FlexGroup Constituents", v.Aggregates)
	put(r, "size", size, "Volume Size", v.SizeBytes)
	put(r, "state", onlineState, "Volume State", v.Online)
	put(r, "volume-style-extended", volumeStyle, "Extended Volume Style", v.FlexGroup)
	put(r, "flexcache-endpoint-type", endpointType, "FlexCache Endpoint Type", endpoint)
	put(r, "policy", policyName, "Export Policy", v.ExportPolicy)
	put(r, "security-style", securityStyle, "Security Style", v.SecurityStyle)
	put(r, "junction-path", filePath, "Junction Path", v.Junction.Path)
	put(r, "junction-active", boolean, "Junction Active", v.Online).when(v.Junction.Path != "")
	put(r, "junction-parent", volumeName, "Junction Parent Volume", v.parent)
	put(r, "vsroot", boolean, "Vserver Root Volume", v.Root)
	put(r, "comment", text, "Comment", v.Comment)
	put(r, "available", size, "Available Size", v.SizeBytes-min(used, v.SizeBytes)).when(known)
	put(r, "used", size, "Used Size", used).when(known)
	put(r, "percent-used", percent, "Used Percentage", share(used, v.SizeBytes)).when(known)
	put(r, "files-used", count, "Files Used", v.usage.Files).when(known)
	put(r, "space-guarantee", guarantee, "Space Guarantee Style", "none")
	put(r, "space-guarantee-enabled", boolean, "Space Guarantee in Effect", false)
	put(r, "snapdir-access", boolean, "Snapshot Directory Access Enabled", v.SnapdirAccess)
	put(r, "snapshot-policy", text, "Snapshot Policy", "none")
	put(r, "snapshot-count", integer, "Number of Snapshots in the Volume", snapshots).when(v.snapshots != nil)
	put(r, "size-used-by-snapshots", size, "Size Used by Snapshots", v.usage.SnapshotBytes).when(known)
	put(r, "flexcache-credit", size, "Space Set Aside for Write-Back Caches", v.usage.ReservedBytes).when(known)
	put(r, "type", volumeType, "Volume Type", v.Type)
	put(r, "node", nodeName, "Node Name", v.Node)
	put(r, "constituent-count", integer, "Number of Constituent Volumes", v.Constituents).when(v.FlexGroup)
	put(r, "qos-policy-group", qosName, "QoS Policy Group Name", v.QoSGroup)
	put(r, "physical-used", size, "Total Physical Used Size", used).when(known)
	put(r, "physical-used-percent", percent, "Physical Used Percentage", share(used, v.SizeBytes)).when(known)
	put(r, "uuid", text, "UUID of the Volume", v.ID)
}
