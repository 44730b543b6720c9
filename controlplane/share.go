package controlplane

import (
	"cmp"
	"context"
	"path"
	"regexp"
	"slices"
	"strings"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const (
	maxShares    = 1000 // of one Vserver
	maxSharePath = 1023
	maxShareACL  = 256
)

// Beyond what SMB forbids in a name, Samba would expand a % and would join spaces.
var (
	shareNaming = naming{
		regexp.MustCompile(`^[^\pC\pZ"/\\\[\]:|<>+=;,?*%\x{FFFD}]( ?[^\pC\pZ"/\\\[\]:|<>+=;,?*%\x{FFFD}])*$`),
		`up to 80 characters, with single spaces between words and none of " / \ [ ] : | < > + = ; , ? * %`,
	}
	reservedShares = []string{"global", "globals", "homes", "printers", "ipc$", "admin$", "c$", ".", ".."}
)

// sameShare compares names as Samba does, without case or spaces.
func sameShare(a, b string) bool {
	plain := func(name string) string { return strings.ToUpper(strings.ReplaceAll(name, " ", "")) }
	return plain(a) == plain(b)
}

func checkShareName(name string, others []model.Share) error {
	switch {
	case len([]rune(name)) > 80:
		return model.Errorf(model.Invalid, "A share's name can have at most 80 characters. Shorten it.")
	case slices.ContainsFunc(reservedShares, func(reserved string) bool { return sameShare(name, reserved) }):
		return model.Errorf(model.Invalid, "The share name %q is reserved. Choose another.", name)
	case slices.ContainsFunc(others, func(s model.Share) bool { return sameShare(name, s.Name) || strings.EqualFold(name, s.Name) }):
		return taken("Share", name)
	case len(others) >= maxShares:
		return model.Errorf(model.Limit, "A Vserver can have at most %d shares. Delete one first.", maxShares)
	}
	return shareNaming.check("a share", name)
}

func switchesOf(s *spec.SMBShare) map[model.ShareProperty]*bool {
	return map[model.ShareProperty]*bool{model.Browsable: &s.Browsable, model.EncryptData: &s.Encrypted, model.AccessBased: &s.AccessBased}
}

// PropertiesOf lists a share's properties.
func PropertiesOf(s model.Share) []model.ShareProperty {
	list := []model.ShareProperty{model.ChangeNotify}
	for property, on := range switchesOf(&s.SMBShare) {
		if *on {
			list = append(list, property)
		}
	}
	slices.Sort(list)
	return list
}

func putShare(tx *state.Tx, s model.Share, r model.ShareSettings) error {
	set(&s.Path, r.Path)
	set(&s.Comment, r.Comment)
	set(&s.FileUmask, r.FileUmask)
	set(&s.DirUmask, r.DirUmask)
	s.Path = path.Clean(s.Path)
	switches := switchesOf(&s.SMBShare)
	for property, on := range switches {
		if r.Properties != nil {
			*on = slices.Contains(r.Properties, property)
		}
		*on = (*on || slices.Contains(r.Add, property)) && !slices.Contains(r.Remove, property)
	}
	for _, property := range slices.Concat(r.Properties, r.Add) {
		if switches[property] == nil && property != model.ChangeNotify {
			return model.Errorf(model.Unsupported, "The share property %q is not supported. Leave it out.", property)
		}
	}
	switch {
	case slices.Contains(r.Remove, model.ChangeNotify):
		return model.Errorf(model.Unsupported, "Every share has the property %q. Leave it out.", model.ChangeNotify)
	case !path.IsAbs(s.Path) || len(s.Path) > maxSharePath:
		return model.Errorf(model.Invalid, `A share's path starts with "/" and has at most %d bytes. Give a junction path, or a directory below one.`, maxSharePath)
	case s.FileUmask|s.DirUmask > 0o777:
		return model.Errorf(model.Invalid, "A umask is an octal number from 0 to 777. Choose another.")
	}
	shares.Put(tx, cifsKey(s.Vserver, s.Name), s)
	return checkSMBText(s.Comment)
}

// checkSharePath looks for a share's directory, if the request names one.
func (c *Client) checkSharePath(ctx context.Context, r model.ShareSettings) error {
	if r.Path == nil || !path.IsAbs(*r.Path) {
		return nil
	}
	s, err := c.authorize(ctx, r.Vserver)
	if err != nil {
		return err
	}
	v, err := cifsVserver(s, r.Vserver)
	if err == nil {
		err = c.p.catchUp(ctx)
	}
	if err != nil {
		return err
	}
	if err := c.p.data.CheckDirectory(ctx, v.ID, *r.Path); err != nil {
		return model.Errorf(model.Invalid, "Cannot share that path: %v.", err)
	}
	return nil
}

// CreateShare offers a directory to SMB clients.
func (c *Client) CreateShare(ctx context.Context, r model.ShareSettings) error {
	if err := c.checkSharePath(ctx, r); err != nil {
		return err
	}
	return c.changeCIFS(ctx, r.Vserver, func(tx *state.Tx, v vserverRow) error {
		share := spec.SMBShare{Name: r.Name, Browsable: true, ACL: []spec.ShareAccess{{User: spec.Everyone, Permission: spec.FullControl}}}
		return cmp.Or(checkShareName(r.Name, rowsOf(tx.State, shares, v.Name)), putShare(tx, model.Share{Vserver: v.Name, SMBShare: share}, r))
	})
}

func (c *Client) changeShare(ctx context.Context, vserver, name string, rules func(*state.Tx, vserverRow, model.Share) error) error {
	return c.changeCIFS(ctx, vserver, func(tx *state.Tx, v vserverRow) error {
		s, err := lookup(tx.State, shares, cifsKey(vserver, name), "Share", name, "vserver cifs share show")
		if err != nil {
			return err
		}
		return rules(tx, v, s)
	})
}

// ModifyShare changes a share.
func (c *Client) ModifyShare(ctx context.Context, r model.ShareSettings) error {
	if err := c.checkSharePath(ctx, r); err != nil {
		return err
	}
	return c.changeShare(ctx, r.Vserver, r.Name, func(tx *state.Tx, _ vserverRow, s model.Share) error { return putShare(tx, s, r) })
}

// DeleteShare deletes a share, and none of its files.
func (c *Client) DeleteShare(ctx context.Context, vserver, name string) error {
	return c.changeShare(ctx, vserver, name, func(tx *state.Tx, _ vserverRow, _ model.Share) error {
		shares.Delete(tx, cifsKey(vserver, name))
		return nil
	})
}

// changeShareAccess gives the entry's user a permission, or with "" takes the entry out.
func (c *Client) changeShareAccess(ctx context.Context, a model.ShareAccess, isNew bool) error {
	return c.changeShare(ctx, a.Vserver, a.Share, func(tx *state.Tx, v vserverRow, s model.Share) error {
		entry := spec.ShareAccess{User: spec.Everyone, Permission: a.Permission}
		if !strings.EqualFold(a.User, spec.Everyone) {
			user, err := localUser(tx.State, v, a.User)
			if err != nil {
				return err
			}
			entry.User = user.Name
		}
		s.ACL = slices.Clone(s.ACL)
		switch at := slices.IndexFunc(s.ACL, func(e spec.ShareAccess) bool { return e.User == entry.User }); {
		case isNew && at >= 0:
			return model.Errorf(model.Duplicate, `Share %q has an entry for %q already. Change it with "vserver cifs share access-control modify".`, s.Name, entry.User)
		case isNew:
			s.ACL = append(s.ACL, entry)
		case at < 0:
			return model.Errorf(model.NotFound, `Share %q has no entry for %q. "vserver cifs share access-control show" lists those there are.`, s.Name, entry.User)
		case entry.Permission == "":
			s.ACL = slices.Delete(s.ACL, at, at+1)
		default:
			s.ACL[at] = entry
		}
		shares.Put(tx, cifsKey(s.Vserver, s.Name), s)
		return between("number of entries in a share's ACL", len(s.ACL), 0, maxShareACL, "at most 256")
	})
}

func checkSharePermission(p spec.SharePermission) error {
	if !slices.Contains([]spec.SharePermission{spec.NoAccess, spec.ReadShare, spec.ChangeShare, spec.FullControl}, p) {
		return model.Errorf(model.Invalid, "%q is not a share permission. Use No_access, Read, Change or Full_Control.", p)
	}
	return nil
}

// SetShareAccess adds an entry to a share's ACL if isNew is set, and otherwise changes one.
func (c *Client) SetShareAccess(ctx context.Context, a model.ShareAccess, isNew bool) error {
	if err := checkSharePermission(a.Permission); err != nil {
		return err
	}
	return c.changeShareAccess(ctx, a, isNew)
}

// DeleteShareAccess takes an entry out of a share's ACL.
func (c *Client) DeleteShareAccess(ctx context.Context, a model.ShareAccess) error {
	a.Permission = ""
	return c.changeShareAccess(ctx, a, false)
}

// Shares returns the SMB shares.
func (v View) Shares() []model.Share {
	return owned(v, shares, func(s model.Share) string { return s.Vserver })
}
