package model

import "time"

// Role is what a login may do.
type Role string

// Roles.
const (
	RoleAdmin    Role = "admin"    // anything
	RoleReadonly Role = "readonly" // sees everything and changes only its own password
	RoleVsadmin  Role = "vsadmin"  // sees and changes one data Vserver
)

// Caller is whoever asks for an operation.
type Caller struct {
	User string
	// Vserver owns the account: the one named after the cluster, or a vsadmin's own.
	Vserver     string
	Role        Role
	Application string // such as "ssh"
	Remote      string // host:port, or empty at the console
}

// AuthMethod is how a login proves itself.
type AuthMethod string

// Authentication methods.
const (
	Password  AuthMethod = "password"
	PublicKey AuthMethod = "publickey"
)

// AccountRef names a user. An empty Vserver is the one named after the cluster.
type AccountRef struct {
	Vserver, User string
}

// LoginRef names one way for a user to log in.
type LoginRef struct {
	AccountRef
	Application string // "ssh", "console", "http" or "ontapi"
	Method      AuthMethod
}

// Login is one way for a user to log in. All of a user's logins share a password, keys and a lock.
type Login struct {
	LoginRef
	Role        Role
	Comment     string
	Locked      bool
	HasPassword bool
}

// LoginCreate asks for a login. Password is needed for a user's first login by
// password. Role defaults to admin, or to vsadmin in a data Vserver.
type LoginCreate struct {
	LoginRef
	Role     Role
	Comment  string
	Password string
}

// LoginModify changes a login.
type LoginModify struct {
	LoginRef
	Role    *Role
	Comment *string
}

// UserKey is a user's SSH public key.
type UserKey struct {
	AccountRef
	Index       int
	Key         string // a line of an authorized_keys file, without options
	Fingerprint string
	Comment     string
}

// Credentials are an attempt to log in, by Password or else by Key.
type Credentials struct {
	// User may be written user@vserver, and must be if several data Vservers have one of that name.
	User        string
	Application string
	Remote      string // host:port
	Password    string
	// Key is an SSH public key in wire format. That the client holds its private half is for the caller to verify.
	Key []byte
}

// AuditRecord is an entry of the audit log.
type AuditRecord struct {
	Time time.Time
	Node string
	Caller
	Input string // what was asked, without secrets
	Error string // empty if it succeeded
}
