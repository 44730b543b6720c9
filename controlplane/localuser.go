package controlplane

import (
	"cmp"
	"context"
	"encoding/binary"
	"hash/crc32"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"

	"golang.org/x/crypto/md4" //nolint:staticcheck // NTLM is defined with it

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const (
	maxLocalUsers = 1000 // of one Vserver
	// Default user IDs lie above those that hosts give out, and below 65536, which is all that a node without root can use.
	firstDefaultUID, defaultUIDs = 20000, 40000
	nobodyID                     = 65534
	// maxUnixID keeps the user's SID, which holds twice the ID, within 32 bits.
	maxUnixID = 2_000_000_000
)

var (
	localUserNaming = naming{regexp.MustCompile(`^[A-Za-z_]([\w.-]{0,18}[\w-])?$`), "up to 20 letters, digits, ., - and _, with a letter first and no . last"}
	reservedUsers   = []string{"everyone", "nobody", "root", "none", "system"}
)

type localUserRow struct {
	model.LocalUser
	// SealedHash is the NT hash, which logs in as well as the password does. Its key is not in the Raft log.
	SealedHash []byte
}

func ntHash(password string) []byte {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune(password)) {
		encoded = binary.LittleEndian.AppendUint16(encoded, unit)
	}
	hash := md4.New()
	hash.Write(encoded)
	return hash.Sum(nil)
}

// bareName drops the server's name from before a user's.
func bareName(v vserverRow, name string) string {
	if server, user, found := strings.Cut(name, `\`); found && strings.EqualFold(server, v.CIFS.Name) {
		return user
	}
	return name
}

func localUser(s *state.State, v vserverRow, name string) (localUserRow, error) {
	return lookup(s, localUsers, cifsKey(v.Name, bareName(v, name)), "Local user", name, "vserver cifs users-and-groups local-user show")
}

func userWithUID(s *state.State, u localUserRow) (localUserRow, bool) {
	return localUsers.First(s, func(other localUserRow) bool {
		return other.Vserver == u.Vserver && other.UID == u.UID && other.Name != u.Name
	})
}

func (c *Client) putLocalUser(tx *state.Tx, u localUserRow, r model.LocalUserSettings) (err error) {
	set(&u.FullName, r.FullName)
	set(&u.Description, r.Description)
	set(&u.UID, r.UID)
	set(&u.GID, r.GID)
	set(&u.Disabled, r.Disabled)
	if other, shared := userWithUID(tx.State, u); shared {
		return model.Errorf(model.Duplicate, "Local user %q has the user ID %d already. Choose another with -unix-id.", other.Name, u.UID)
	}
	if u.UID == nobodyID || max(u.UID, u.GID) > maxUnixID {
		return model.Errorf(model.Invalid, "User and group IDs go up to %d, and user %d is the anonymous one. Choose another.", maxUnixID, nobodyID)
	}
	if r.Password != nil {
		u.SealedHash, err = c.p.identity.Authority.Seal(ntHash(*r.Password))
		err = cmp.Or(checkPassword(u.Name, *r.Password), err)
	}
	localUsers.Put(tx, cifsKey(u.Vserver, u.Name), u)
	return cmp.Or(err, checkSMBText(u.FullName, u.Description))
}

// CreateLocalUser lets a user log in to a Vserver's SMB server.
func (c *Client) CreateLocalUser(ctx context.Context, r model.LocalUserSettings) error {
	r.Password = cmp.Or(r.Password, new(""))
	return c.changeCIFS(ctx, r.Vserver, func(tx *state.Tx, v vserverRow) error {
		u := localUserRow{LocalUser: model.LocalUser{Vserver: v.Name, Name: bareName(v, r.Name), GID: nobodyID}}
		folded := strings.ToLower(u.Name)
		switch _, exists := localUsers.Get(tx.State, cifsKey(v.Name, u.Name)); {
		case exists:
			return taken("Local user", u.Name)
		case slices.Contains(reservedUsers, folded) || strings.EqualFold(u.Name, v.CIFS.Name):
			return model.Errorf(model.Invalid, "The user name %q is reserved. Choose another.", u.Name)
		case len(rowsOf(tx.State, localUsers, v.Name)) >= maxLocalUsers:
			return model.Errorf(model.Limit, "A Vserver can have at most %d local users. Delete one first.", maxLocalUsers)
		}
		// A clash is refused rather than stepped over, or the name could get another ID at another site.
		u.UID = firstDefaultUID + crc32.ChecksumIEEE([]byte(folded))%defaultUIDs
		return cmp.Or(localUserNaming.check("a local user", u.Name), c.putLocalUser(tx, u, r))
	})
}

// ModifyLocalUser changes a local user, or its password.
func (c *Client) ModifyLocalUser(ctx context.Context, r model.LocalUserSettings) error {
	return c.changeCIFS(ctx, r.Vserver, func(tx *state.Tx, v vserverRow) error {
		u, err := localUser(tx.State, v, r.Name)
		if err != nil {
			return err
		}
		return c.putLocalUser(tx, u, r)
	})
}

// DeleteLocalUser deletes a local user, and its entries in shares' ACLs.
func (c *Client) DeleteLocalUser(ctx context.Context, vserver, name string) error {
	return c.changeCIFS(ctx, vserver, func(tx *state.Tx, v vserverRow) error {
		u, err := localUser(tx.State, v, name)
		if err != nil {
			return err
		}
		localUsers.Delete(tx, cifsKey(vserver, u.Name))
		for _, s := range rowsOf(tx.State, shares, vserver) {
			s.ACL = slices.DeleteFunc(slices.Clone(s.ACL), func(e spec.ShareAccess) bool { return e.User == u.Name })
			shares.Put(tx, cifsKey(vserver, s.Name), s)
		}
		return nil
	})
}

// LocalUsers returns the SMB servers' users.
func (v View) LocalUsers() []model.LocalUser {
	return each(owned(v, localUsers, func(u localUserRow) string { return u.Vserver }), func(u localUserRow) model.LocalUser { return u.LocalUser })
}
