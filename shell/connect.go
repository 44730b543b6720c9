package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"

	"flexsh/commands"
	"flexsh/internal/console"
	"flexsh/internal/safe"
)

// Remote says how to reach a cluster over SSH.
type Remote struct {
	User, Address string
	// KeyFile, if set, holds the private key to log in with; otherwise Password is asked for one.
	KeyFile  string
	Password func() (string, error)
	// Fingerprint, if set, is that of the only host key to accept. Otherwise the
	// key must be in KnownHosts, or Trust must accept it for adding there.
	Fingerprint string
	KnownHosts  string
	Trust       func(fingerprint string) bool
}

// Connect logs in to a cluster and returns a session there, to be closed after use.
func Connect(ctx context.Context, r Remote, asJSON bool) (commands.Session, io.Closer, error) {
	auth, err := r.auth()
	if err != nil {
		return nil, nil, err
	}
	raw, err := (&net.Dialer{Timeout: 15 * time.Second}).DialContext(ctx, "tcp", r.Address)
	if err != nil {
		return nil, nil, fmt.Errorf(`%w; "lab endpoint show" lists a lab's SSH addresses`, err)
	}
	defer context.AfterFunc(ctx, func() { raw.Close() })()
	session, err := r.attach(raw, auth, asJSON)
	if err != nil {
		raw.Close()
		return nil, nil, err
	}
	return session, raw, nil
}

func (r Remote) attach(raw net.Conn, auth ssh.AuthMethod, asJSON bool) (commands.Session, error) {
	if err := raw.SetDeadline(time.Now().Add(sshLoginTime)); err != nil {
		return nil, err
	}
	advice := `Check the user's name, the password or key, and "security login show" on the cluster.`
	conn, channels, requests, err := ssh.NewClientConn(raw, r.Address, &ssh.ClientConfig{
		User: r.User, Auth: []ssh.AuthMethod{auth}, HostKeyCallback: r.verify,
		BannerCallback: func(message string) error { advice = safe.Lines(strings.TrimSpace(message)); return nil },
	})
	// The library has no error value for credentials that are refused.
	if err != nil && strings.Contains(err.Error(), "unable to authenticate") {
		return nil, fmt.Errorf("%s refused the login of %s. %s", r.Address, r.User, advice)
	} else if err != nil {
		return nil, fmt.Errorf("cannot log in to %s as %s: %w", r.Address, r.User, err)
	}
	channel, replies, err := ssh.NewClient(conn, channels, requests).OpenChannel("session", nil)
	if err != nil {
		return nil, err
	}
	go ssh.DiscardRequests(replies)
	if ok, err := channel.SendRequest("subsystem", true, ssh.Marshal(struct{ Name string }{subsystem})); err != nil || !ok {
		return nil, errors.Join(fmt.Errorf("%s is not a flexsh cluster; use ssh", r.Address), err)
	}
	session, err := console.AttachConn(channel, asJSON)
	return session, errors.Join(err, raw.SetDeadline(time.Time{}))
}

func (r Remote) auth() (ssh.AuthMethod, error) {
	if r.KeyFile == "" {
		return ssh.PasswordCallback(r.Password), nil
	}
	pem, err := os.ReadFile(r.KeyFile)
	if err != nil {
		return nil, err
	}
	key, err := ssh.ParsePrivateKey(pem)
	if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked {
		var passphrase string
		if passphrase, err = r.Password(); err == nil {
			key, err = ssh.ParsePrivateKeyWithPassphrase(pem, []byte(passphrase))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use the private key in %s: %w", r.KeyFile, err)
	}
	return ssh.PublicKeys(key), nil
}

// verify runs before any password is sent.
func (r Remote) verify(host string, addr net.Addr, key ssh.PublicKey) error {
	found := ssh.FingerprintSHA256(key)
	if r.Fingerprint == found {
		return nil
	}
	if r.Fingerprint != "" {
		return fmt.Errorf("its host key is %s, not %s, so it is not the cluster you named", found, r.Fingerprint)
	}
	if err := os.MkdirAll(filepath.Dir(r.KnownHosts), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(r.KnownHosts, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	check, err := knownhosts.New(r.KnownHosts)
	if err != nil {
		return err
	}
	err = check(host, addr, key)
	switch mismatch, ok := errors.AsType[*knownhosts.KeyError](err); {
	case !ok:
		return err
	case len(mismatch.Want) > 0:
		return fmt.Errorf("its host key has changed to %s; if the cluster was built again, remove line %d of %s", found, mismatch.Want[0].Line, r.KnownHosts)
	case !r.Trust(found):
		return fmt.Errorf(`its host key %s is not known; compare it with "lab endpoint show -fields fingerprint", then give it as --fingerprint`, found)
	}
	_, err = fmt.Fprintln(file, knownhosts.Line([]string{host}, key))
	return err
}
