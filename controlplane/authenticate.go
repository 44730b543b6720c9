package controlplane

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"flexsh/controlplane/internal/logbook"
	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/model"
)

const (
	// After freeFailures wrong passwords for a user from one host, each further attempt must wait for penalty.
	freeFailures = 5
	penalty      = 30 * time.Second
	// forgetAfter without a failure, the count starts again.
	forgetAfter = 15 * time.Minute
	// hashers is how many passwords are checked at once, which bounds the memory and the rate of guessing.
	hashers = 2
)

// ErrThrottled refuses a password, right or wrong, after too many wrong ones.
var ErrThrottled = model.Errorf(model.Forbidden, "There have been too many wrong passwords. Wait %v.", penalty)

// loggingIn is the input of a login's audit record.
const loggingIn = "Logging in"

// hashed is a password as stored.
type hashed struct {
	Salt, Key []byte
}

func hashPassword(password string) *hashed {
	salt := []byte(rand.Text())
	return &hashed{Salt: salt, Key: pki.Stretch(password, salt)}
}

// matches takes as long for a user without a password as for one with.
func (h *hashed) matches(password string) bool {
	if h == nil {
		h = &hashed{Salt: []byte("nobody")}
	}
	return subtle.ConstantTimeCompare(pki.Stretch(password, h.Salt), h.Key) == 1
}

type failures struct {
	count int
	last  time.Time
}

type throttle struct {
	mu      *sync.Mutex
	failed  map[[2]string]failures // by user and host
	hashing chan struct{}
}

func newThrottle() throttle {
	return throttle{mu: new(sync.Mutex), failed: map[[2]string]failures{}, hashing: make(chan struct{}, hashers)}
}

// turn waits until a password may be hashed.
func (t *throttle) turn(ctx context.Context) (done func(), err error) {
	select {
	case t.hashing <- struct{}{}:
		return func() { <-t.hashing }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// admit counts an attempt as failed until it is forgiven, so that attempts in parallel gain nothing.
func (t *throttle) admit(who [2]string, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.failed, func(_ [2]string, f failures) bool { return now.Sub(f.last) > forgetAfter })
	f := t.failed[who]
	if f.count >= freeFailures && now.Sub(f.last) < penalty {
		return false
	}
	t.failed[who] = failures{f.count + 1, now}
	return true
}

func (t *throttle) forgive(who [2]string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.failed, who)
}

// accountFor prefers the cluster's own user to a Vserver's of the same name.
func (p *Plane) accountFor(name string) account {
	s := p.now()
	user, vserver, qualified := strings.Cut(name, "@")
	found := accounts.Where(s, func(a account) bool { return a.User == user && (!qualified || a.Vserver == vserver) })
	if i := slices.IndexFunc(found, func(a account) bool { return a.Vserver == settingsOf(s).Cluster.Name }); i >= 0 {
		return found[i]
	}
	if len(found) == 1 {
		return found[0]
	}
	return account{}
}

// Authenticate returns who some credentials belong to. It needs no majority.
// Wrong passwords are throttled and audited; keys are not, since clients offer several.
func (p *Plane) Authenticate(ctx context.Context, cr model.Credentials) (model.Caller, error) {
	const longestName = 256
	cr.User = cr.User[:min(len(cr.User), longestName)]
	a, method := p.accountFor(cr.User), model.Password
	if cr.Key != nil {
		method = model.PublicKey
	}
	caller := model.Caller{User: a.User, Vserver: a.Vserver, Application: cr.Application, Remote: cr.Remote}
	if at := a.loginAt(model.LoginRef{Application: cr.Application, Method: method}); at >= 0 && !a.Locked {
		caller.Role = a.Logins[at].Role
	}
	denied := model.Errorf(model.Forbidden, "The user name or the %s is wrong.", map[model.AuthMethod]string{model.Password: "password", model.PublicKey: "key"}[method])
	if method == model.PublicKey {
		key, err := ssh.ParsePublicKey(cr.Key)
		if err == nil && caller.Role != "" && slices.ContainsFunc(a.Keys, func(k model.UserKey) bool { return k.Fingerprint == ssh.FingerprintSHA256(key) }) {
			return caller, nil
		}
		return model.Caller{}, denied
	}
	done, err := p.throttle.turn(ctx)
	if err != nil {
		return model.Caller{}, err
	}
	defer done()
	host, _, _ := net.SplitHostPort(cr.Remote)
	who := [2]string{cr.User, host}
	if a.User != "" { // an account has two spellings, and may share one with another Vserver's
		who[0] = a.User + "@" + a.Vserver
	}
	if !p.throttle.admit(who, p.opts.Clock.Now()) {
		return model.Caller{}, ErrThrottled
	}
	if a.Password.matches(cr.Password) && caller.Role != "" {
		p.throttle.forgive(who)
		return caller, nil
	}
	p.Client(model.Caller{User: cr.User, Application: cr.Application, Remote: cr.Remote}).Audit(loggingIn, denied)
	return model.Caller{}, denied
}

// LogIn records a login, and returns the time of the user's last one at this node, or zero.
func (c *Client) LogIn() (last time.Time) {
	records, _ := logbook.Collect(c.p.audit.Page) // a log that cannot be read records no login
	for _, r := range records {
		if r.Input == loggingIn && r.Error == "" && r.User == c.caller.User && r.Vserver == c.caller.Vserver {
			last = r.Time
		}
	}
	c.Audit(loggingIn, nil)
	return last
}

// LoginMark changes whenever a user's password, logins or lock do. A front end
// that remembers a successful Authenticate takes the mark before that call,
// and forgets the login once the mark differs.
func (p *Plane) LoginMark(user string) [sha256.Size]byte {
	encoded, _ := json.Marshal(p.accountFor(user)) // it is a stored row
	return sha256.Sum256(encoded)
}
