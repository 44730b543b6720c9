package commands

import (
	"slices"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/internal/safe"
)

var (
	loginApplication = grammar.Enum("ssh", "console", "http", "ontapi", "service-processor", "snmp", "telnet", "rsh", "amqp")
	authMethod       = grammar.Enum(model.Password, model.PublicKey, "domain", "nsswitch", "cert", "saml", "usm", "community")
	roleName         = grammar.Among(grammar.Enum(model.RoleAdmin, model.RoleReadonly, model.RoleVsadmin))
	keyIndex         = grammar.Integer(0, 65535)
)

const passwordInstead = "Put the password on each of the next two lines"

func (p *params) account(name string) *model.AccountRef {
	ref := new(model.AccountRef)
	arg(p, &ref.Vserver, "vserver", vserverName, "Vserver").byDefault("the cluster's own")
	arg(p, &ref.User, name, text, "User Name").key()
	return ref
}

func (p *params) login() (*model.AccountRef, *model.LoginRef) {
	account, ref := p.account("user-or-group-name"), new(model.LoginRef)
	(*p)[1].alias("username")
	arg(p, &ref.Application, "application", grammar.Only(loginApplication, "ssh", "http"), "Application").key()
	arg(p, &ref.Method, "authentication-method", grammar.Only(authMethod, model.Password, model.PublicKey), "Authentication Method").key().alias("authmethod")
	return account, ref
}

func securityFamily() family {
	const logins = "security login show"
	byVserver := func(get func(string) string) string { return "Vserver: " + get("vserver") }
	lock := func(path, help string, locked bool) *command {
		return action(path, help, func(p *params) handler {
			account := p.account("username")
			return func(c *call) error { return c.Client.LockAccount(c.ctx, *account, locked) }
		})
	}
	return family{
		directories: map[string]string{
			"security": "Manage who may run commands", "security login": "Manage logins", "security login publickey": "Manage users' SSH keys",
			"security login role": "The roles", "security audit": "Who changed what", "security audit log": "Who changed what",
		},
		commands: []*command{
			show(logins, "Display logins", layout{section: byVserver, positional: "user-or-group-name", columns: []column{
				{"user-or-group-name", "User/Group\nName", 14}, {"application", "Application", 11}, {"authentication-method", "Authentication\nMethod", 14},
				{"role", "Role Name", 16}, {"is-account-locked", "Acct\nLocked", 6},
			}}, fromView(view.Logins), func(r *recorder, l model.Login) {
				put(r, "vserver", vserverName, "Vserver", l.Vserver)
				put(r, "user-or-group-name", text, "User Name or Group Name", l.User).alias("username")
				put(r, "application", loginApplication, "Application", l.Application)
				put(r, "authentication-method", authMethod, "Authentication Method", l.Method).key()
				r.alias("authmethod")
				put(r, "role", roleName, "Role Name", l.Role)
				put(r, "is-account-locked", grammar.Switch("yes", "no"), "Account Locked", l.Locked)
				put(r, "comment", text, "Comment Text", l.Comment)
			}),
			action("security login create", "Let a user log in", declareLoginCreate).asks(2).
				more("An admin may do anything, a readonly user only look, and a vsadmin works within one data Vserver."),
			action("security login modify", "Change a login's role or comment", func(p *params) handler {
				var r model.LoginModify
				account, ref := p.login()
				opt(p, &r.Role, "role", roleName, "Role Name")
				opt(p, &r.Comment, "comment", text, "Comment Text")
				return func(c *call) error {
					r.LoginRef, r.AccountRef = *ref, *account
					return c.Client.ModifyLogin(c.ctx, r)
				}
			}).modifies(logins),
			action("security login delete", "Delete a login", func(p *params) handler {
				account, ref := p.login()
				return func(c *call) error {
					ref.AccountRef = *account
					return c.Client.DeleteLogin(c.ctx, *ref)
				}
			}).deletes(logins),
			action("security login password", "Change a password, by default your own", declarePassword).asks(3),
			lock("security login lock", "Keep a user from logging in", true),
			lock("security login unlock", "Let a locked user log in again", false),
			action("security login whoami", "Display who you are", func(*params) handler {
				return func(c *call) error {
					c.report("", func(r *recorder) {
						put(r, "user", text, "User", c.Client.Caller().User)
						put(r, "role", roleName, "Role", c.Client.Caller().Role)
					})
					return nil
				}
			}).reads(),
			roleShow(),
			show("security login publickey show", "Display users' SSH keys", layout{section: byVserver, columns: []column{
				{"username", "UserName", 14}, {"index", "Index", 5}, {"fingerprint", "Fingerprint", 0}, {"comment", "Comment", 0},
			}}, fromView(view.UserKeys), func(r *recorder, k model.UserKey) {
				put(r, "vserver", vserverName, "Vserver", k.Vserver)
				put(r, "username", text, "Username", k.User)
				put(r, "index", keyIndex, "Index", k.Index).key()
				put(r, "publickey", text, "Public Key", k.Key)
				put(r, "fingerprint", text, "Fingerprint", k.Fingerprint)
				put(r, "comment", text, "Comment", k.Comment)
			}),
			action("security login publickey create", "Add an SSH key for a user", func(p *params) handler {
				key, account := model.UserKey{Index: -1}, p.account("username")
				arg(p, &key.Index, "index", keyIndex, "Index").byDefault("the next free one")
				arg(p, &key.Key, "publickey", text, "Public Key, in Double Quotes").required()
				arg(p, &key.Comment, "comment", text, "Comment")
				return func(c *call) error {
					key.AccountRef = *account
					return c.Client.AddUserKey(c.ctx, key)
				}
			}),
			action("security login publickey delete", "Remove a user's SSH key", func(p *params) handler {
				var index int
				account := p.account("username")
				arg(p, &index, "index", keyIndex, "Index").key()
				return func(c *call) error { return c.Client.DeleteUserKey(c.ctx, *account, index) }
			}).deletes("security login publickey show"),
			show("security audit log show", "Display who changed what, oldest first", layout{columns: []column{
				{"timestamp", "Time", 19}, {"username", "User", 0}, {"application", "Application", 0}, {"state", "State", 7}, {"input", "Command", 30},
			}}, fromNodes((*controlplane.Client).AuditLog), func(r *recorder, a model.AuditRecord) {
				put(r, "timestamp", moment, "Time", a.Time)
				put(r, "node", nodeName, "Node", a.Node).key()
				put(r, "vserver", vserverName, "Vserver", a.Vserver)
				put(r, "username", text, "User", a.User)
				put(r, "application", text, "Application", a.Application)
				put(r, "location", text, "Remote Address", a.Remote)
				put(r, "input", text, "Command", a.Input)
				put(r, "state", grammar.Switch("Success", "Error"), "State", a.Error == "")
				put(r, "message", text, "Error", a.Error)
			}),
		},
	}
}

func declareLoginCreate(p *params) handler {
	var r model.LoginCreate
	account, ref := p.login()
	arg(p, &r.Role, "role", roleName, "Role Name").positional().byDefault("admin, or vsadmin in a data Vserver")
	arg(p, &r.Comment, "comment", text, "Comment Text")
	return func(c *call) (err error) {
		r.LoginRef, r.AccountRef = *ref, *account
		local := c.Client.LocalView()
		hasPassword := slices.ContainsFunc(local.Logins(), func(l model.Login) bool {
			return l.HasPassword && l.User == r.User && (l.Vserver == r.Vserver || r.Vserver == "" && l.Vserver == c.Client.Caller().Vserver)
		})
		if r.Method == model.Password && !hasPassword {
			if r.Password, err = c.askSecret(Password, "Please enter a password for user '"+safe.Line(r.User)+"': ", "Please enter it again: ", passwordInstead); err != nil {
				return err
			}
		}
		return c.Client.CreateLogin(c.ctx, r)
	}
}

func declarePassword(p *params) handler {
	account := p.account("username")
	(*p)[1].byDefault("you").Required = false
	return func(c *call) (err error) {
		me := c.Client.Caller()
		if account.User == "" {
			account.User = me.User
		}
		if account.Vserver == "" {
			account.Vserver = me.Vserver
		}
		var old string
		if me.Remote != "" && account.User == me.User && account.Vserver == me.Vserver {
			if old, err = c.askHidden(Password, "Enter your current password: ", "Put it on the next line, and the new one on the two after that"); err != nil {
				return err
			}
		}
		password, err := c.askSecret(Password, "Enter a new password: ", "Enter it again: ", passwordInstead)
		if err != nil {
			return err
		}
		return c.Client.SetPassword(c.ctx, *account, old, password)
	}
}

func roleShow() *command {
	type role struct {
		name   model.Role
		access string
	}
	return show("security login role show", "Display the roles", layout{columns: []column{{"role", "Role Name", 10}, {"access", "Access", 0}}},
		func(*call) ([]role, error) {
			return []role{
				{model.RoleAdmin, "everything"},
				{model.RoleReadonly, "sees everything; changes only its own password"},
				{model.RoleVsadmin, "sees and changes one data Vserver"},
			}, nil
		}, func(r *recorder, x role) {
			put(r, "role", roleName, "Role Name", x.name).key()
			put(r, "access", text, "Access", x.access)
		})
}
