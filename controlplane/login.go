package controlplane

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

const maxKeys = 64

// account is a user, with every way in which they may log in.
type account struct {
	model.AccountRef
	Logins   []model.Login
	Password *hashed
	Keys     []model.UserKey
	Locked   bool
}

func (a account) save(tx *state.Tx) {
	if key := state.Key(a.Vserver, a.User); len(a.Logins) == 0 {
		accounts.Delete(tx, key)
	} else {
		accounts.Put(tx, key, a)
	}
}

func (a account) loginAt(ref model.LoginRef) int {
	return slices.IndexFunc(a.Logins, func(l model.Login) bool { return l.Application == ref.Application && l.Method == ref.Method })
}

func (c *Client) resolve(ref model.AccountRef) model.AccountRef {
	ref.Vserver = cmp.Or(ref.Vserver, c.caller.Vserver)
	return ref
}

// changeAccount alters an account, which must exist unless it is to be created.
// Users may change their own if that is allowed; otherwise it takes an administrator.
func (c *Client) changeAccount(ctx context.Context, ref model.AccountRef, create, ownAllowed bool, rules func(*state.Tx, *account) error) error {
	ref = c.resolve(ref)
	return c.p.update(ctx, func(tx *state.Tx) error {
		err := c.may(tx.State, wholeCluster)
		if ownAllowed && c.isOwn(ref) {
			err = c.stillValid(tx.State)
		}
		a, exists := accounts.Get(tx.State, state.Key(ref.Vserver, ref.User))
		if err == nil && !exists && !create {
			err = model.Errorf(model.NotFound, `Vserver %q has no user %q. "security login show" lists the users.`, ref.Vserver, ref.User)
		}
		if err != nil {
			return err
		}
		a.AccountRef, a.Logins, a.Keys = ref, slices.Clone(a.Logins), slices.Clone(a.Keys)
		if err := rules(tx, &a); err != nil {
			return err
		}
		a.save(tx)
		if _, remains := accounts.First(tx.State, func(a account) bool {
			return !a.Locked && slices.ContainsFunc(a.Logins, func(l model.Login) bool { return l.Role == model.RoleAdmin })
		}); !remains {
			return model.Errorf(model.InUse, "That would leave no administrator who can log in. Create another first.")
		}
		return nil
	})
}

func (c *Client) isOwn(ref model.AccountRef) bool {
	return ref.User == c.caller.User && ref.Vserver == c.caller.Vserver
}

func checkRole(s *state.State, vserver string, role model.Role) error {
	v, err := View{s: s}.Vserver(vserver)
	switch {
	case err != nil:
		return err
	case v.Type == model.DataVserver && role == model.RoleVsadmin, v.Type == model.AdminVserver && (role == model.RoleAdmin || role == model.RoleReadonly):
		return nil
	}
	return model.Errorf(model.Invalid, "A user of Vserver %q cannot have the role %s. The cluster's own Vserver has admin and readonly; give a data Vserver with -vserver for vsadmin.", vserver, role)
}

func checkPassword(user, password string) error {
	if len(password) < 8 || len(password) > 128 || strings.EqualFold(password, user) {
		return model.Errorf(model.Invalid, "A password must have 8 to 128 characters, and differ from the user's name. Choose another.")
	}
	return nil
}

// CreateLogin lets a user log in in one more way.
func (c *Client) CreateLogin(ctx context.Context, r model.LoginCreate) error {
	var password *hashed
	if r.Password != "" {
		done, err := c.p.throttle.turn(ctx)
		if err != nil {
			return err
		}
		password = hashPassword(r.Password)
		done()
	}
	return c.changeAccount(ctx, r.AccountRef, true, false, func(tx *state.Tx, a *account) error {
		if a.loginAt(r.LoginRef) >= 0 {
			return model.Errorf(model.Duplicate, `User %q has that login already. Change it with "security login modify".`, a.User)
		}
		l := model.Login{LoginRef: r.LoginRef, Role: cmp.Or(r.Role, model.RoleVsadmin), Comment: r.Comment}
		if l.AccountRef = a.AccountRef; r.Role == "" && a.Vserver == settingsOf(tx.State).Cluster.Name {
			l.Role = model.RoleAdmin
		}
		if l.Application == "http" && l.Method != model.Password {
			return model.Errorf(model.Unsupported, "A login over http needs a password. Give -authentication-method password.")
		}
		var weak error
		if r.Method == model.Password && a.Password == nil {
			a.Password, weak = password, checkPassword(a.User, r.Password)
		}
		a.Logins = append(a.Logins, l)
		return cmp.Or(generalNaming.check("a user", a.User), checkRole(tx.State, a.Vserver, l.Role), checkText(r.Comment), weak)
	})
}

func (c *Client) changeLogin(ctx context.Context, ref model.LoginRef, rules func(tx *state.Tx, a *account, at int) error) error {
	return c.changeAccount(ctx, ref.AccountRef, false, false, func(tx *state.Tx, a *account) error {
		if at := a.loginAt(ref); at >= 0 {
			return rules(tx, a, at)
		}
		return model.Errorf(model.NotFound, `User %q has no such login. "security login show" lists them.`, a.User)
	})
}

// ModifyLogin changes a login's role or comment.
func (c *Client) ModifyLogin(ctx context.Context, r model.LoginModify) error {
	return c.changeLogin(ctx, r.LoginRef, func(tx *state.Tx, a *account, at int) error {
		l := &a.Logins[at]
		set(&l.Role, r.Role)
		set(&l.Comment, r.Comment)
		return cmp.Or(checkRole(tx.State, a.Vserver, l.Role), checkText(l.Comment))
	})
}

// DeleteLogin deletes a login, and with the last one the account.
func (c *Client) DeleteLogin(ctx context.Context, ref model.LoginRef) error {
	return c.changeLogin(ctx, ref, func(_ *state.Tx, a *account, at int) error {
		a.Logins = slices.Delete(a.Logins, at, at+1)
		// Otherwise a later login by password would silently revive the old one.
		if !slices.ContainsFunc(a.Logins, func(l model.Login) bool { return l.Method == model.Password }) {
			a.Password = nil
		}
		return nil
	})
}

// SetPassword needs the old password only from callers who change their own, away from the console.
func (c *Client) SetPassword(ctx context.Context, ref model.AccountRef, old, password string) error {
	done, err := c.p.throttle.turn(ctx)
	if err != nil {
		return err
	}
	ref, fresh := c.resolve(ref), hashPassword(password)
	a, _ := accounts.Get(c.p.now(), state.Key(ref.Vserver, ref.User))
	wrong := c.isOwn(ref) && !c.console && a.Password != nil && !a.Password.matches(old)
	if done(); wrong {
		return model.Errorf(model.Forbidden, "The current password is wrong. Run the command again.")
	}
	return c.changeAccount(ctx, ref, false, true, func(_ *state.Tx, a *account) error {
		a.Password = fresh
		return checkPassword(a.User, password)
	})
}

// LockAccount locks or unlocks a user.
func (c *Client) LockAccount(ctx context.Context, ref model.AccountRef, locked bool) error {
	return c.changeAccount(ctx, ref, false, false, func(_ *state.Tx, a *account) error {
		a.Locked = locked
		return nil
	})
}

// AddUserKey adds an SSH public key, at the next free index if k.Index is negative.
func (c *Client) AddUserKey(ctx context.Context, k model.UserKey) error {
	key, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(k.Key))
	if err != nil || len(options) > 0 {
		return model.Errorf(model.Invalid, `That is not an SSH public key. Give one line of a .pub file, such as "ssh-ed25519 AAAA...", in double quotes and without options.`)
	}
	k.Key, k.Fingerprint, k.Comment = strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))), ssh.FingerprintSHA256(key), cmp.Or(k.Comment, comment)
	return c.changeAccount(ctx, k.AccountRef, false, false, func(_ *state.Tx, a *account) error {
		added := k
		used := func(x model.UserKey) bool { return x.Index == added.Index }
		for added.AccountRef = a.AccountRef; k.Index < 0 && (added.Index < 0 || slices.ContainsFunc(a.Keys, used)); {
			added.Index++
		}
		if slices.ContainsFunc(a.Keys, used) {
			return model.Errorf(model.Duplicate, "User %q has a key with index %d already. Leave -index out.", a.User, added.Index)
		}
		a.Keys = append(a.Keys, added)
		return cmp.Or(checkText(added.Comment), between("number of a user's keys", len(a.Keys), 0, maxKeys, "at most 64"))
	})
}

// DeleteUserKey removes an SSH public key.
func (c *Client) DeleteUserKey(ctx context.Context, ref model.AccountRef, index int) error {
	return c.changeAccount(ctx, ref, false, false, func(_ *state.Tx, a *account) error {
		had := len(a.Keys)
		if a.Keys = slices.DeleteFunc(a.Keys, func(k model.UserKey) bool { return k.Index == index }); len(a.Keys) == had {
			return model.Errorf(model.NotFound, `User %q has no key with index %d. "security login publickey show" lists the keys.`, a.User, index)
		}
		return nil
	})
}
