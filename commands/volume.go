package commands

import (
	"fmt"
	"strconv"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

var (
	onlineState    = grammar.Switch("online", "offline")
	volumeType     = grammar.Enum(model.ReadWrite, model.DataProtection)
	aggregateNames = grammar.ListOf(aggregateName)
	guarantee      = grammar.Enum("none", "volume")
)

// permissions is a mode, as "0755" or "---rwxr-xr-x".
var permissions = grammar.NewType("<unix perm>", func(text string) (mode uint32, err error) {
	if n, err := strconv.ParseUint(text, 8, 12); err == nil {
		return uint32(n), nil
	}
	const letters = "sstrwxrwxrwx"
	if len(text) != 9 && len(text) != len(letters) {
		return 0, grammar.ErrInvalid
	}
	for i, c := range []byte(text) {
		if mode <<= 1; c == letters[len(letters)-len(text)+i] {
			mode++
		} else if c != '-' {
			return 0, grammar.ErrInvalid
		}
	}
	return mode, nil
}, func(mode uint32) grammar.Value { return grammar.TextValue(fmt.Sprintf("%04o", mode)) })

// resize is a new size, or with a sign a change of size.
type resize struct {
	sign  int64
	bytes uint64
}

var resizeType = grammar.NewType("[+|-]"+size.Notation, func(text string) (r resize, err error) {
	if rest, ok := strings.CutPrefix(text, "+"); ok {
		text, r.sign = rest, 1
	} else if rest, ok := strings.CutPrefix(text, "-"); ok {
		text, r.sign = rest, -1
	}
	r.bytes, err = grammar.ParseSize(text)
	return r, err
}, func(r resize) grammar.Value { return size.Value(r.bytes) })

func (p *params) resize(r *model.VolumeModify, name string) *param {
	return bind(p, name, resizeType, "New Size, or a Change of Size", func(v resize) {
		if r.GrowBytes = v.sign * int64(v.bytes); v.sign == 0 {
			r.SizeBytes = &v.bytes
		}
	})
}

func volumeFamily() family {
	return family{
		directories: map[string]string{"volume": "Manage volumes, their snapshots and their caches"},
		commands: []*command{
			volumeShow(), volumeCheck(),
			action("volume make-vsroot", "Make a volume the root of its Vserver, in place of one that is lost", func(p *params) handler {
				ref := p.volume("")
				return func(c *call) error {
					if err := c.confirm(fmt.Sprintf("This unmounts every other volume of Vserver %q. Mount them again afterwards.", ref.Vserver)); err != nil {
						return err
					}
					return c.Client.MakeRoot(c.ctx, *ref)
				}
			}).advanced(),
			action("volume create", "Create a volume", declareVolumeCreate).more("Sizes are thin: a volume takes no disk until it is written."),
			modifyVolume("volume modify", "Change a volume", "Volume modify successful on volume %[2]s of Vserver %[1]s.", func(p *params, r *model.VolumeModify) {
				p.resize(r, "size")
				opt(p, &r.Online, "state", onlineState, "Volume State")
				opt(p, &r.ExportPolicy, "policy", policyName, "Export Policy")
				opt(p, &r.SecurityStyle, "security-style", grammar.Only(securityStyle, "unix"), "Security Style")
				opt(p, &r.Comment, "comment", text, "Comment")
				opt(p, &r.QoSGroup, "qos-policy-group", qosName, "QoS Policy Group, or none")
				opt(p, &r.SnapdirAccess, "snapdir-access", boolean, "Let Clients Enter .snapshot")
				p.thinVolume()
			}).modifies("volume show"),
			modifyVolume("volume mount", "Mount a volume in its Vserver's namespace", "", func(p *params, r *model.VolumeModify) {
				opt(p, &r.JunctionPath, "junction-path", grammar.Verbatim("junction path"), "Junction Path").key()
			}),
			modifyVolume("volume unmount", "Take a volume out of its Vserver's namespace", "", func(_ *params, r *model.VolumeModify) {
				r.JunctionPath = new("")
			}).actsOn("volume show"),
			modifyVolume("volume online", "Bring a volume online", `Volume "%s:%s" is now online.`, func(_ *params, r *model.VolumeModify) {
				r.Online = new(true)
			}).actsOn("volume show"),
			modifyVolume("volume offline", "Take a volume offline", `Volume "%s:%s" is now offline.`, func(_ *params, r *model.VolumeModify) {
				r.Online = new(false)
			}).actsOn("volume show"),
			modifyVolume("volume rename", "Rename a volume", "", func(p *params, r *model.VolumeModify) {
				opt(p, &r.NewName, "newname", unusedName, "New Name").key()
			}),
			action("volume size", "Display or change a volume's size", declareVolumeSize),
			action("volume delete", "Delete an offline volume and its data", func(p *params) handler {
				volume, wait := p.volume(""), foreground(p)
				return func(c *call) error {
					v, err := c.volumeNamed(*volume)
					if err == nil && !v.Online { // an online volume is refused without a question
						err = c.askYes(Confirm, "", fmt.Sprintf("Are you sure you want to delete volume %q in Vserver %q ?", v.Name, v.Vserver))
					}
					if err != nil {
						return err
					}
					job, err := c.Client.DeleteVolume(c.ctx, *volume)
					return wait(c, job, err)
				}
			}).deletes("volume show").more("There is no recovery queue: the data is gone at once."),
		},
	}
}

func (c *call) volumeNamed(ref model.VolumeRef) (model.Volume, error) {
	v, err := c.view()
	if err != nil {
		return model.Volume{}, err
	}
	return v.Volume(ref)
}

// modifyVolume declares a command that changes a volume. Done, if not empty,
// is the message, formatted with the Vserver and the volume.
func modifyVolume(path, help, done string, declare func(*params, *model.VolumeModify)) *command {
	return action(path, help, func(p *params) handler {
		var r model.VolumeModify
		volume := p.volume("")
		declare(p, &r)
		return func(c *call) error {
			r.Volume = *volume
			err := c.Client.ModifyVolume(c.ctx, r)
			if err == nil && done != "" {
				c.messagef(done, volume.Vserver, volume.Name)
			}
			return err
		}
	})
}

// thinVolume declares the settings that scripts spell out, and that have one value here.
func (p *params) thinVolume() {
	fixed(p, "space-guarantee", guarantee, "Space Guarantee Style", "none")
	fixed(p, "snapshot-policy", text, "Snapshot Policy", "none")
	fixed(p, "percent-snapshot-space", percent, "Space Reserved for Snapshots", 0)
}

func (p *params) flexGroup(to *model.Placement) {
	arg(p, &to.AggrList, "aggr-list", aggregateNames, "Aggregates for a FlexGroup; the First One's Node Stores It")
	arg(p, &to.Multiplier, "aggr-list-multiplier", grammar.Integer(1, 200), "Constituents on Each Aggregate").byDefault("4")
	bind(p, "auto-provision-as", grammar.Enum("flexgroup"), "Make a FlexGroup of One Constituent", func(string) { to.AutoProvision = true })
}

func declareVolumeCreate(p *params) handler {
	var r model.VolumeCreate
	p.vserver(&r.Volume.Vserver, "vserver", nil)
	arg(p, &r.Volume.Name, "volume", unusedName, "Volume Name").key()
	arg(p, &r.Aggregate, "aggregate", aggregateName, "Aggregate Name").positional()
	p.flexGroup(&r.Placement)
	arg(p, &r.SizeBytes, "size", positiveSize, "Volume Size").positional().byDefault("20MB")
	bind(p, "state", onlineState, "Volume State", func(online bool) { r.Offline = !online }).byDefault("online")
	arg(p, &r.Type, "type", volumeType, "Volume Type").byDefault("RW")
	arg(p, &r.JunctionPath, "junction-path", filePath, "Junction Path")
	arg(p, &r.ExportPolicy, "policy", policyName, "Export Policy").byDefault(model.DefaultExportPolicy)
	arg(p, &r.SecurityStyle, "security-style", grammar.Only(securityStyle, "unix"), "Security Style").byDefault("unix")
	arg(p, &r.UID, "user", identityNumber, "User ID of the Root Directory").byDefault("0")
	arg(p, &r.GID, "group", identityNumber, "Group ID of the Root Directory").byDefault("0")
	opt(p, &r.Mode, "unix-permissions", permissions, "Mode of the Root Directory").byDefault("0755")
	arg(p, &r.Comment, "comment", text, "Comment")
	arg(p, &r.QoSGroup, "qos-policy-group", qosName, "QoS Policy Group")
	bind(p, "snapdir-access", boolean, "Let Clients Enter .snapshot", func(on bool) { r.HideSnapdir = !on }).byDefault("true")
	p.thinVolume()
	wait := foreground(p)
	return func(c *call) error {
		job, err := c.Client.CreateVolume(c.ctx, r)
		return wait(c, job, err)
	}
}

// positiveSize is for sizes where zero would be taken for "the default".
var positiveSize = grammar.NewType(size.Notation, func(text string) (uint64, error) {
	n, err := grammar.ParseSize(text)
	if err == nil && n == 0 {
		err = grammar.ErrInvalid
	}
	return n, err
}, size.Value)

func declareVolumeSize(p *params) handler {
	var r model.VolumeModify
	volume := p.volume("")
	p.resize(&r, "new-size").positional()
	return func(c *call) error {
		verb := "has size"
		if r.Volume = *volume; c.Arg("new-size") != nil {
			if err := c.Client.ModifyVolume(c.ctx, r); err != nil {
				return err
			}
			verb = "size set to"
		}
		v, err := c.volumeNamed(*volume)
		if err != nil {
			return err
		}
		short := strings.ToLower(strings.TrimSuffix(grammar.FormatSize(v.SizeBytes), "B"))
		c.report(fmt.Sprintf(`vol size: Volume "%s:%s" %s %s.`, v.Vserver, v.Name, verb, short), func(r *recorder) {
			putVolumeName(r, *volume)
			put(r, "size", size, "Volume Size", v.SizeBytes)
		})
		return nil
	}
}

func volumeCheck() *command {
	return action("volume check", "Verify a volume's structure, space, delegations and data", func(p *params) handler {
		volume := p.volume("")
		wait := foregroundWith(p, func(c *call, job model.Job, err error) error { return c.awaitCounting("checked", job, err) })
		return func(c *call) error {
			job, err := c.Client.CheckVolume(c.ctx, *volume)
			return wait(c, job, err)
		}
	}).actsOn("volume show").more("It reads every page of an origin and its snapshots, or of a cache, while clients go on. " +
		"The job fails if it finds damage, and names each file by its path from the volume's root. " +
		"It changes nothing, except that a cache drops damaged pages that its origin has.")
}
