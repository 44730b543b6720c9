package spec

// SMBServer is the desired state of a Vserver's SMB service.
type SMBServer struct {
	Name, Workgroup, Comment            string
	SigningRequired, EncryptionRequired bool
	Shares                              []SMBShare
	Users                               []SMBUser
}

// SMBShare offers a directory of the Vserver to SMB clients.
type SMBShare struct {
	Name, Path, Comment string
	// Browsable lists the share, and AccessBased lists in it only what a user may read.
	Browsable, AccessBased, Encrypted bool
	// A new file gets its directory's mode less one of these.
	FileUmask, DirUmask uint32
	ACL                 []ShareAccess
}

// Everyone stands for all users in a share's ACL.
const Everyone = "Everyone"

// ShareAccess is one entry of a share's ACL. A user has the most that any entry
// gives, unless one says NoAccess.
type ShareAccess struct {
	User       string
	Permission SharePermission
}

// SharePermission limits what a user may do through a share.
type SharePermission string

// Share permissions.
const (
	NoAccess    SharePermission = "No_access"
	ReadShare   SharePermission = "Read"
	ChangeShare SharePermission = "Change"
	FullControl SharePermission = "Full_Control" // also to change NT ACLs and owners
)

// SMBUser is a user who logs in with a password, and then acts with a user and a group ID.
type SMBUser struct {
	Name     string
	UID, GID uint32
	Disabled bool
	// NTHash is as secret as the password.
	NTHash [16]byte
}
