package commands

import (
	"fmt"
	"slices"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

const cifsServers = "vserver cifs show"

func cifsFamily() family {
	turn := func(path, help string, up bool) *command {
		return action(path, help, func(p *params) handler {
			r := model.CIFSSettings{Up: &up}
			p.cifsVserver(&r.Vserver).positional()
			return func(c *call) error { return c.Client.ModifyCIFS(c.ctx, r) }
		}).actsOn(cifsServers)
	}
	return family{
		directories: map[string]string{
			"vserver cifs": "Manage Vservers' SMB service", "vserver cifs security": "Manage SMB signing and encryption",
			"vserver cifs share": "Manage SMB shares", "vserver cifs share properties": "Manage shares' properties",
			"vserver cifs share access-control": "Manage who may use shares", "vserver cifs users-and-groups": "Manage who may log in over SMB",
			"vserver cifs users-and-groups local-user": "Manage SMB users and their passwords",
		},
		commands: slices.Concat(shareCommands(), shareAccessCommands(), localUserCommands(), []*command{
			action("vserver cifs create", "Create a Vserver's SMB server, in a workgroup", func(p *params) handler {
				r := p.cifsServer(true)
				return func(c *call) error { return c.Client.CreateCIFS(c.ctx, *r) }
			}).more("Every node needs Samba and FUSE; the command says what is missing. Clients then need a share and a local user."),
			action("vserver cifs modify", "Change a Vserver's SMB server", func(p *params) handler {
				r := p.cifsServer(false)
				return func(c *call) error { return c.Client.ModifyCIFS(c.ctx, *r) }
			}).modifies(cifsServers).more("A new name or workgroup disconnects the clients."),
			turn("vserver cifs start", "Start a Vserver's SMB server", true),
			turn("vserver cifs stop", "Stop a Vserver's SMB server, and disconnect its clients", false),
			action("vserver cifs delete", "Delete a Vserver's SMB server, with its shares and local users", declareCIFSDelete).deletes(cifsServers),
			show(cifsServers, "Display SMB servers", layout{positional: "vserver", columns: []column{
				{"vserver", "Vserver", 11}, {"cifs-server", "Server\nName", 15}, {"status-admin", "Status\nAdmin", 9},
				{"domain-workgroup", "Domain/Workgroup\nName", 16}, {"auth-style", "Authentication\nStyle", 14},
			}}, fromView(withCIFS), func(r *recorder, v model.Vserver) {
				server := cifsOf(v)
				put(r, "vserver", vserverName, "Vserver", v.Name).key()
				put(r, "cifs-server", text, "CIFS Server NetBIOS Name", server.Name)
				put(r, "domain-workgroup", text, "NetBIOS Domain/Workgroup Name", server.Workgroup)
				put(r, "workgroup", text, "Workgroup Name", server.Workgroup)
				put(r, "auth-style", text, "Authentication Style", "workgroup")
				put(r, "status-admin", upDown, "CIFS Server Administrative Status", server.Up)
				put(r, "comment", text, "CIFS Server Description", server.Comment)
			}),
			action("vserver cifs security modify", "Require signing or encryption of new SMB sessions", func(p *params) handler {
				var r model.CIFSSettings
				p.cifsVserver(&r.Vserver).positional()
				opt(p, &r.SigningRequired, "is-signing-required", boolean, "Require Signing")
				opt(p, &r.EncryptionRequired, "is-smb-encryption-required", boolean, "Require Encryption, Which Shuts Out SMB 2")
				return func(c *call) error { return c.Client.ModifyCIFS(c.ctx, r) }
			}).modifies("vserver cifs security show"),
			show("vserver cifs security show", "Display what SMB servers require", layout{positional: "vserver", columns: []column{
				{"vserver", "Vserver", 11}, {"is-signing-required", "Signing\nRequired", 8}, {"is-smb-encryption-required", "Encryption\nRequired", 10},
			}}, fromView(withCIFS), func(r *recorder, v model.Vserver) {
				put(r, "vserver", vserverName, "Vserver", v.Name).key()
				put(r, "is-signing-required", boolean, "Is Signing Required", cifsOf(v).SigningRequired)
				put(r, "is-smb-encryption-required", boolean, "Is SMB Encryption Required", cifsOf(v).EncryptionRequired)
			}),
		}),
	}
}

func withCIFS(v view) []model.Vserver {
	return slices.DeleteFunc(slices.Clone(v.Vservers()), func(x model.Vserver) bool { return x.CIFS == nil })
}

func cifsOf(v model.Vserver) model.CIFSServer {
	if v.CIFS == nil {
		return model.CIFSServer{}
	}
	return *v.CIFS
}

// protocolsOf lists the protocols for which a Vserver has a server.
func protocolsOf(v model.Vserver) (list []string) {
	if v.NFS != nil {
		list = append(list, "nfs")
	}
	if v.CIFS != nil {
		list = append(list, "cifs")
	}
	return list
}

// cifsVserver declares -vserver, which may be left out where only one Vserver has an SMB server.
func (p *params) cifsVserver(to *string) *param {
	return p.vserver(to, "vserver", func(v view) []string {
		return vserversOf(v.Vservers(), func(x model.Vserver) (string, bool) { return x.Name, x.CIFS != nil })
	})
}

func (p *params) cifsServer(isNew bool) *model.CIFSSettings {
	r := new(model.CIFSSettings)
	if isNew {
		p.vserver(&r.Vserver, "vserver", nil).positional()
	} else {
		p.cifsVserver(&r.Vserver).positional()
	}
	opt(p, &r.Name, "cifs-server", grammar.Text("NetBIOS name"), "CIFS Server Name").Required = isNew
	opt(p, &r.Workgroup, "workgroup", grammar.Text("NetBIOS name"), "Workgroup Name").Required = isNew
	opt(p, &r.Up, "status-admin", upDown, "Administrative Status").byDefault("up")
	opt(p, &r.Comment, "comment", text, "Description")
	return r
}

func declareCIFSDelete(p *params) handler {
	var vserver string
	p.cifsVserver(&vserver).positional()
	return func(c *call) error {
		v, err := c.view()
		if err != nil {
			return err
		}
		shares := vserversOf(v.Shares(), func(s model.Share) (string, bool) { return s.Name, s.Vserver == vserver })
		users := vserversOf(v.LocalUsers(), func(u model.LocalUser) (string, bool) { return u.Name, u.Vserver == vserver })
		if len(shares)+len(users) > 0 {
			if err := c.confirm(fmt.Sprintf("This also deletes the shares (%d) and local users (%d) of Vserver %q. No file is deleted.", len(shares), len(users), vserver)); err != nil {
				return err
			}
		}
		return c.Client.DeleteCIFS(c.ctx, vserver)
	}
}

// localUserRow is a local user with its server's name.
type localUserRow struct {
	model.LocalUser
	server string
}

func localUserCommands() []*command {
	const dir, users = "vserver cifs users-and-groups local-user ", "vserver cifs users-and-groups local-user show"
	named := func(p *params) *model.LocalUserSettings {
		r := new(model.LocalUserSettings)
		p.cifsVserver(&r.Vserver)
		arg(p, &r.Name, "user-name", text, "User Name").key()
		return r
	}
	described := func(p *params) *model.LocalUserSettings {
		r := named(p)
		opt(p, &r.FullName, "full-name", text, "Full Name")
		opt(p, &r.Description, "description", text, "Description")
		opt(p, &r.Disabled, "is-account-disabled", boolean, "Is Account Disabled").byDefault("false")
		opt(p, &r.UID, "unix-id", identityNumber, "User ID That Owns the User's Files").byDefault("one that follows from the name")
		opt(p, &r.GID, "primary-gid", identityNumber, "Group ID").byDefault("65534")
		return r
	}
	askPassword := func(c *call, r *model.LocalUserSettings, prompt, again string) error {
		password, err := c.askSecret(Password, prompt, again, passwordInstead)
		r.Password = &password
		return err
	}
	return []*command{
		action(dir+"create", "Create an SMB user", func(p *params) handler {
			r := described(p)
			return func(c *call) error {
				if err := askPassword(c, r, "Enter the password: ", "Confirm the password: "); err != nil {
					return err
				}
				return c.Client.CreateLocalUser(c.ctx, *r)
			}
		}).asks(2).more("A user ID means the same owner at every site and over NFS. A name gets the same ID wherever it is created."),
		action(dir+"modify", "Change an SMB user", func(p *params) handler {
			r := described(p)
			return func(c *call) error { return c.Client.ModifyLocalUser(c.ctx, *r) }
		}).modifies(users),
		action(dir+"set-password", "Change an SMB user's password", func(p *params) handler {
			r := named(p)
			return func(c *call) error {
				if err := askPassword(c, r, "Enter the new password: ", "Confirm the new password: "); err != nil {
					return err
				}
				return c.Client.ModifyLocalUser(c.ctx, *r)
			}
		}).asks(2),
		action(dir+"delete", "Delete an SMB user", func(p *params) handler {
			r := named(p)
			return func(c *call) error { return c.Client.DeleteLocalUser(c.ctx, r.Vserver, r.Name) }
		}).deletes(users),
		show(users, "Display SMB users", layout{columns: []column{
			{"vserver", "Vserver", 12}, {"user-name", "User Name", 27}, {"full-name", "Full Name", 20}, {"description", "Description", 13},
		}}, fromView(func(v view) (rows []localUserRow) {
			for _, u := range v.LocalUsers() {
				owner, _ := v.Vserver(u.Vserver) // a user goes with its Vserver
				rows = append(rows, localUserRow{u, cifsOf(owner).Name})
			}
			return rows
		}), func(r *recorder, u localUserRow) {
			put(r, "vserver", vserverName, "Vserver", u.Vserver)
			put(r, "user-name", text, "User Name", u.server+`\`+u.Name).key()
			put(r, "full-name", text, "Full Name", u.FullName)
			put(r, "description", text, "Description", u.Description)
			put(r, "is-account-disabled", boolean, "Is Account Disabled", u.Disabled)
			put(r, "unix-id", identityNumber, "UNIX User ID", u.UID)
			put(r, "primary-gid", identityNumber, "Primary Group ID", u.GID)
		}),
	}
}
