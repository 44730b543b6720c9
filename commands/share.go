package commands

import (
	"fmt"
	"strconv"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	shareName       = grammar.Name("share")
	shareProperties = grammar.ListOf(grammar.Only(grammar.Enum(
		model.Browsable, model.ChangeNotify, model.EncryptData, model.AccessBased,
		"oplocks", "showsnapshot", "show-previous-versions", "homedirectory", "attributecache", "continuously-available", "branchcache", "namespace-caching",
	), model.Browsable, model.ChangeNotify, model.EncryptData, model.AccessBased))
	sharePermission = grammar.Enum(spec.NoAccess, spec.ReadShare, spec.ChangeShare, spec.FullControl)
	umask           = grammar.NewType("<octal integer>", func(text string) (uint32, error) {
		n, err := strconv.ParseUint(text, 8, 9)
		if err != nil {
			return 0, grammar.ErrInvalid
		}
		return uint32(n), nil
	}, func(n uint32) grammar.Value { return grammar.TextValue(fmt.Sprintf("%03o", n)) })
)

func (p *params) share(vserver, name *string, param string) {
	p.vserver(vserver, "vserver", func(v view) []string {
		return vserversOf(v.Shares(), func(s model.Share) (string, bool) { return s.Vserver, strings.EqualFold(s.Name, *name) })
	})
	arg(p, name, param, shareName, "Share Name").key()
}

func (p *params) shareSettings(r *model.ShareSettings, isNew bool) {
	path := opt(p, &r.Path, "path", filePath, "Directory, From the Vserver's Root")
	if isNew {
		path.key()
		arg(p, &r.Properties, "share-properties", shareProperties, "Share Properties; changenotify is always among them").byDefault("browsable")
	}
	opt(p, &r.FileUmask, "file-umask", umask, "Bits of Its Directory's Mode That a New File Lacks").byDefault("000")
	opt(p, &r.DirUmask, "dir-umask", umask, "Bits of Its Directory's Mode That a New Directory Lacks").byDefault("000")
	opt(p, &r.Comment, "comment", text, "Comment")
}

func putShareName(r *recorder, s model.Share) {
	put(r, "vserver", vserverName, "Vserver", s.Vserver)
	put(r, "share-name", shareName, "Share", s.Name).key()
}

func shareCommands() []*command {
	const shares, properties = "vserver cifs share show", "vserver cifs share properties show"
	modify := func(declare func(*params, *model.ShareSettings)) func(*params) handler {
		return func(p *params) handler {
			var r model.ShareSettings
			p.share(&r.Vserver, &r.Name, "share-name")
			declare(p, &r)
			return func(c *call) error { return c.Client.ModifyShare(c.ctx, r) }
		}
	}
	return []*command{
		action("vserver cifs share create", "Offer a directory to SMB clients", func(p *params) handler {
			var r model.ShareSettings
			p.cifsVserver(&r.Vserver)
			arg(p, &r.Name, "share-name", unusedName, "Share Name").key()
			p.shareSettings(&r, true)
			return func(c *call) error { return c.Client.CreateShare(c.ctx, r) }
		}).more("Every local user has full control of a new share, within each file's permissions. No share grants oplocks."),
		action("vserver cifs share modify", "Change a share", modify(func(p *params, r *model.ShareSettings) { p.shareSettings(r, false) })).modifies(shares),
		action("vserver cifs share delete", "Delete a share, and none of its files", func(p *params) handler {
			var vserver, name string
			p.share(&vserver, &name, "share-name")
			return func(c *call) error { return c.Client.DeleteShare(c.ctx, vserver, name) }
		}).deletes(shares),
		show(shares, "Display shares", layout{positional: "share-name", columns: []column{
			{"vserver", "Vserver", 8}, {"share-name", "Share", 10}, {"path", "Path", 12}, {"share-properties", "Properties", 12}, {"comment", "Comment", 8}, {"acl", "ACL", 23},
		}}, fromView(view.Shares), func(r *recorder, s model.Share) {
			var acl []string
			for _, e := range s.ACL {
				acl = append(acl, e.User+" / "+strings.ReplaceAll(string(e.Permission), "_", " "))
			}
			putShareName(r, s)
			put(r, "path", filePath, "Path", s.Path)
			put(r, "share-properties", shareProperties, "Share Properties", controlplane.PropertiesOf(s))
			put(r, "file-umask", umask, "File Mode Creation Mask", s.FileUmask)
			put(r, "dir-umask", umask, "Directory Mode Creation Mask", s.DirUmask)
			put(r, "comment", text, "Share Comment", s.Comment)
			put(r, "acl", texts, "Share ACL", acl)
		}),
		action("vserver cifs share properties add", "Give a share more properties", modify(func(p *params, r *model.ShareSettings) {
			arg(p, &r.Add, "share-properties", shareProperties, "Share Properties").key()
		})),
		action("vserver cifs share properties remove", "Take properties from a share", modify(func(p *params, r *model.ShareSettings) {
			arg(p, &r.Remove, "share-properties", shareProperties, "Share Properties").key()
		})),
		show(properties, "Display shares' properties", layout{positional: "share-name", columns: []column{
			{"vserver", "Vserver", 14}, {"share-name", "Share", 20}, {"share-properties", "Properties", 24},
		}}, fromView(view.Shares), func(r *recorder, s model.Share) {
			putShareName(r, s)
			put(r, "share-properties", shareProperties, "Share Properties", controlplane.PropertiesOf(s))
		}),
	}
}

func shareAccessCommands() []*command {
	const dir, entries = "vserver cifs share access-control ", "vserver cifs share access-control show"
	entry := func(p *params) *model.ShareAccess {
		a := new(model.ShareAccess)
		p.share(&a.Vserver, &a.Share, "share")
		arg(p, &a.User, "user-or-group", text, "A Local User, or Everyone").key()
		fixed(p, "user-group-type", grammar.Enum("windows", "unix-user", "unix-group"), "User or Group Type", "windows")
		return a
	}
	setting := func(isNew bool) func(*params) handler {
		return func(p *params) handler {
			a := entry(p)
			arg(p, &a.Permission, "permission", sharePermission, "Access Permission").required()
			return func(c *call) error { return c.Client.SetShareAccess(c.ctx, *a, isNew) }
		}
	}
	return []*command{
		action(dir+"create", "Add an entry to a share's ACL", setting(true)).
			more("A user gets the most that any entry gives, unless one says No_access. A change counts from a client's next connection to the share."),
		action(dir+"modify", "Change an entry of a share's ACL", setting(false)).modifies(entries),
		action(dir+"delete", "Take an entry out of a share's ACL", func(p *params) handler {
			a := entry(p)
			return func(c *call) error { return c.Client.DeleteShareAccess(c.ctx, *a) }
		}).deletes(entries),
		show(entries, "Display shares' ACLs", layout{columns: []column{
			{"vserver", "Vserver", 14}, {"share", "Share\nName", 11}, {"user-or-group", "User/Group\nName", 21}, {"user-group-type", "User/Group\nType", 11}, {"permission", "Access\nPermission", 12},
		}}, fromView(func(v view) (rows []model.ShareAccess) {
			for _, s := range v.Shares() {
				for _, e := range s.ACL {
					rows = append(rows, model.ShareAccess{Vserver: s.Vserver, Share: s.Name, ShareAccess: e})
				}
			}
			return rows
		}), func(r *recorder, a model.ShareAccess) {
			put(r, "vserver", vserverName, "Vserver", a.Vserver)
			put(r, "share", shareName, "Share Name", a.Share)
			put(r, "user-or-group", text, "User/Group Name", a.User).key()
			put(r, "user-group-type", text, "User or Group Type", "windows")
			put(r, "permission", sharePermission, "Access Type", a.Permission)
		}),
	}
}
