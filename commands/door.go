package commands

import (
	"context"
	"crypto"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
)

// Door is how a front end on the network lets users into a cluster.
type Door struct {
	Plane *controlplane.Plane
}

// Credentials are an attempt to log in.
type Credentials = model.Credentials

// ErrThrottled refuses a password, right or wrong, after too many wrong ones.
var ErrThrottled = controlplane.ErrThrottled

// HostKey returns the key by which the cluster proves itself over SSH.
func (d Door) HostKey() crypto.Signer { return d.Plane.SSHHostKey() }

// Authenticate returns the user whom some credentials belong to.
func (d Door) Authenticate(ctx context.Context, c Credentials) (User, error) {
	caller, err := d.Plane.Authenticate(ctx, c)
	return User{d.Plane.Client(caller)}, err
}

// User is someone whose credentials are right.
type User struct {
	client *controlplane.Client
}

// LogIn records the login, and returns a line about the one before. It is apart from
// Authenticate because SSH clients ask whether a key would do before they prove that they hold it.
func (u User) LogIn() string {
	if last := u.client.LogIn(); !last.IsZero() {
		return "Last login time: " + moment.Value(last).Format("")
	}
	return "This is your first recorded login."
}

// Session returns a new session within the user's role.
func (u User) Session(asJSON bool) Session {
	return newSession(u.client, asJSON)
}
