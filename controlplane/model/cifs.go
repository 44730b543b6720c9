package model

import "flexsh/datapath/spec"

// CIFSServer is a Vserver's SMB service, in workgroup mode.
type CIFSServer struct {
	Name, Workgroup, Comment            string
	Up                                  bool
	SigningRequired, EncryptionRequired bool
}

// CIFSSettings creates or changes an SMB server. A new one needs Name and Workgroup, and is up.
type CIFSSettings struct {
	Vserver                                 string
	Name, Workgroup, Comment                *string
	Up, SigningRequired, EncryptionRequired *bool
}

// ShareProperty is a switch of a share.
type ShareProperty string

// Share properties. Every share has ChangeNotify.
const (
	Browsable    ShareProperty = "browsable"
	ChangeNotify ShareProperty = "changenotify"
	EncryptData  ShareProperty = "encrypt-data"
	AccessBased  ShareProperty = "access-based-enumeration"
)

// Share is a share with its Vserver. Its name is compared without case.
type Share struct {
	Vserver string
	spec.SMBShare
}

// ShareSettings creates or changes a share. A new one needs Path, is browsable
// unless Properties is set, and gives Everyone full control.
type ShareSettings struct {
	Vserver, Name       string
	Path, Comment       *string
	FileUmask, DirUmask *uint32
	// Properties replaces them all, before Add and Remove apply.
	Properties, Add, Remove []ShareProperty
}

// ShareAccess is one entry of a share's ACL.
type ShareAccess struct {
	Vserver, Share string
	spec.ShareAccess
}

// LocalUser is a user of a Vserver's SMB server. Its name is compared without case.
type LocalUser struct {
	Vserver, Name         string
	FullName, Description string
	UID, GID              uint32
	Disabled              bool
}

// LocalUserSettings creates or changes a local user. A new one needs Password,
// and without UID gets one that follows from its name. Name may begin with the
// server's name and a backslash.
type LocalUserSettings struct {
	Vserver, Name                   string
	Password, FullName, Description *string
	UID, GID                        *uint32
	Disabled                        *bool
}
