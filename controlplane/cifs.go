package controlplane

import (
	"cmp"
	"context"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// askSMB returns why a node cannot serve SMB, or "".
const askSMB rpc.Method[rpc.None, string] = "smb"

// smbPatience lets a busy node start an smbd.
const smbPatience = 25 * time.Second

var netBIOSNaming = naming{regexp.MustCompile(`^[A-Z0-9][\w.-]{0,14}$`), "up to 15 letters, digits, ., - and _, beginning with a letter or a digit"}

func (p *Plane) handleCIFSCalls() {
	rpc.Handle(p.nodeCalls, askSMB, func(ctx context.Context, _ rpc.Caller, _ rpc.None) (string, error) {
		if err := p.data.CheckSMB(ctx); err != nil {
			return `Node "` + p.self.Name + `" cannot serve SMB: ` + err.Error() + ".", nil
		}
		return "", nil
	})
}

// checkSMBText bounds text that SMB clients are shown.
func checkSMBText(texts ...string) error {
	for _, text := range texts {
		if utf8.RuneCountInString(text) > 256 || !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
			return model.Errorf(model.Invalid, "A comment or description for SMB must be one line of at most 256 characters. Change it.")
		}
	}
	return nil
}

// cifsVserver returns a Vserver that has an SMB server.
func cifsVserver(s *state.State, name string) (vserverRow, error) {
	v, err := dataVserver(s, name)
	if err == nil && v.CIFS == nil {
		err = model.Errorf(model.NotFound, `Vserver %q has no CIFS server. Create it with "vserver cifs create".`, name)
	}
	return v, err
}

func (c *Client) changeCIFS(ctx context.Context, vserver string, rules func(*state.Tx, vserverRow) error) error {
	return c.change(ctx, vserver, func(tx *state.Tx) error {
		v, err := cifsVserver(tx.State, vserver)
		if err != nil {
			return err
		}
		return rules(tx, v)
	})
}

// cifsKey is the key of a share or a local user.
func cifsKey(vserver, name string) string { return state.Key(vserver, strings.ToLower(name)) }

func applyCIFS(v *vserverRow, server model.CIFSServer, r model.CIFSSettings) error {
	set(&server.Name, r.Name)
	set(&server.Workgroup, r.Workgroup)
	set(&server.Comment, r.Comment)
	set(&server.Up, r.Up)
	set(&server.SigningRequired, r.SigningRequired)
	set(&server.EncryptionRequired, r.EncryptionRequired)
	server.Name, server.Workgroup = strings.ToUpper(server.Name), strings.ToUpper(server.Workgroup)
	v.CIFS = &server
	err := cmp.Or(netBIOSNaming.check("a CIFS server", server.Name), netBIOSNaming.check("a workgroup", server.Workgroup), checkSMBText(server.Comment))
	if err == nil && (server.Name == server.Workgroup || server.Name == "BUILTIN") {
		err = model.Errorf(model.Invalid, "A CIFS server's name must differ from its workgroup's, and from BUILTIN. Choose another.")
	}
	return err
}

// CreateCIFS gives a Vserver an SMB server, if every node that answers can run one.
func (c *Client) CreateCIFS(ctx context.Context, r model.CIFSSettings) error {
	rules := func(v *vserverRow) error {
		if v.CIFS != nil {
			return model.Errorf(model.Duplicate, `Vserver %q has a CIFS server already. Change it with "vserver cifs modify".`, v.Name)
		}
		return applyCIFS(v, model.CIFSServer{Up: true}, r)
	}
	s, err := c.authorize(ctx, r.Vserver)
	if err != nil {
		return err
	}
	// The rules are tried first, since asking the nodes takes a while.
	v, err := dataVserver(s, r.Vserver)
	if err := cmp.Or(err, rules(&v)); err != nil {
		return err
	}
	if reason := cmp.Or(fromEveryNode(ctx, c.p, smbPatience, askSMB, rpc.None{})...); reason != "" {
		return model.Errorf(model.Unsupported, "%s", reason)
	}
	return c.changeVserver(ctx, r.Vserver, rules)
}

// ModifyCIFS changes a Vserver's SMB server.
func (c *Client) ModifyCIFS(ctx context.Context, r model.CIFSSettings) error {
	return c.changeCIFS(ctx, r.Vserver, func(tx *state.Tx, v vserverRow) error {
		err := applyCIFS(&v, *v.CIFS, r)
		vservers.Put(tx, v.Name, v)
		return err
	})
}

// DeleteCIFS deletes a Vserver's SMB server with its shares and local users. No file is touched.
func (c *Client) DeleteCIFS(ctx context.Context, vserver string) error {
	return c.changeCIFS(ctx, vserver, func(tx *state.Tx, v vserverRow) error {
		v.CIFS = nil
		vservers.Put(tx, v.Name, v)
		dropCIFSRows(tx, vserver)
		return nil
	})
}

func dropCIFSRows(tx *state.Tx, vserver string) {
	deleteWhere(tx, shares, func(s model.Share) bool { return s.Vserver == vserver })
	deleteWhere(tx, localUsers, func(u localUserRow) bool { return u.Vserver == vserver })
}

// cifsOwner returns the Vserver of a changed share or local user.
func cifsOwner(changed string) (vserver string, ok bool) {
	key, ok := shares.Owns(changed)
	if !ok {
		key, ok = localUsers.Owns(changed)
	}
	vserver, _, _ = strings.Cut(key, state.Key("", ""))
	return vserver, ok
}

// smbSpec returns nil unless the Vserver is to serve SMB now.
func (r *reconciler) smbSpec(v model.Vserver) *spec.SMBServer {
	if v.CIFS == nil || !v.CIFS.Up || !v.Running {
		return nil
	}
	s := &spec.SMBServer{
		Name: v.CIFS.Name, Workgroup: v.CIFS.Workgroup, Comment: v.CIFS.Comment,
		SigningRequired: v.CIFS.SigningRequired, EncryptionRequired: v.CIFS.EncryptionRequired,
		Shares: each(rowsOf(r.after, shares, v.Name), func(s model.Share) spec.SMBShare { return s.SMBShare }),
	}
	for _, u := range rowsOf(r.after, localUsers, v.Name) {
		user := spec.SMBUser{Name: u.Name, UID: u.UID, GID: u.GID, Disabled: u.Disabled}
		hash, err := r.identity.Authority.Unseal(u.SealedHash)
		if copy(user.NTHash[:], hash); err != nil {
			user.Disabled = true
			r.opts.Log.Error("cannot read a local user's password; set it again", "vserver", v.Name, "user", u.Name, "error", err)
		}
		s.Users = append(s.Users, user)
	}
	return s
}
