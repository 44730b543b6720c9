package nfs4

import (
	"fmt"

	"flexsh/internal/nfs3"
)

// Status is the outcome of an operation.
type Status uint32 //nolint:errname // the protocol's name

// Statuses that NFSv3 has too. Those that are not named here have its numbers as well.
const (
	OK          = Status(nfs3.OK)
	ErrPerm     = Status(nfs3.ErrPerm)
	ErrNotFound = Status(nfs3.ErrNotFound)
	ErrIO       = Status(nfs3.ErrIO)
	ErrAccess   = Status(nfs3.ErrAccess)
	ErrExist    = Status(nfs3.ErrExist)
	ErrIsDir    = Status(nfs3.ErrIsDir)
	ErrInvalid  = Status(nfs3.ErrInvalid)
	ErrNoSpace  = Status(nfs3.ErrNoSpace)
	ErrReadOnly = Status(nfs3.ErrReadOnly)
)

// Statuses of NFSv4.
const (
	firstOwn Status = 10000

	ErrBadHandle             Status = 10001
	ErrBadCookie             Status = 10003
	ErrNotSupported          Status = 10004
	ErrTooSmall              Status = 10005
	ErrBadType               Status = 10007
	ErrDelay                 Status = 10008
	ErrSame                  Status = 10009
	ErrDenied                Status = 10010
	ErrExpired               Status = 10011
	ErrLocked                Status = 10012
	ErrGrace                 Status = 10013
	ErrShareDenied           Status = 10015
	ErrClientIDInUse         Status = 10017
	ErrResource              Status = 10018
	ErrNoFileHandle          Status = 10020
	ErrMinorVersion          Status = 10021
	ErrStaleClientID         Status = 10022
	ErrStaleStateID          Status = 10023
	ErrOldStateID            Status = 10024
	ErrBadStateID            Status = 10025
	ErrBadSeqID              Status = 10026
	ErrNotSame               Status = 10027
	ErrSymlink               Status = 10029
	ErrRestoreFH             Status = 10030
	ErrAttrNotSupported      Status = 10032
	ErrNoGrace               Status = 10033
	ErrReclaimBad            Status = 10034
	ErrReclaimConflict       Status = 10035
	ErrBadXDR                Status = 10036
	ErrLocksHeld             Status = 10037
	ErrOpenMode              Status = 10038
	ErrBadOwner              Status = 10039
	ErrBadChar               Status = 10040
	ErrBadName               Status = 10041
	ErrOpIllegal             Status = 10044
	ErrAdminRevoked          Status = 10047
	ErrBadSession            Status = 10052
	ErrBadSlot               Status = 10053
	ErrCompleteAlready       Status = 10054
	ErrSeqMisordered         Status = 10063
	ErrSequencePos           Status = 10064
	ErrRequestTooBig         Status = 10065
	ErrReplyTooBig           Status = 10066
	ErrReplyTooBigToCache    Status = 10067
	ErrRetryUncached         Status = 10068
	ErrTooManyOps            Status = 10070
	ErrNotInSession          Status = 10071
	ErrClientIDBusy          Status = 10074
	ErrSeqFalseRetry         Status = 10076
	ErrEncryptionUnsupported Status = 10079
	ErrNotOnlyOp             Status = 10081
	ErrWrongType             Status = 10083
)

var statusText = map[Status]string{
	ErrDelay:        "the server asks to try again",
	ErrDenied:       "the range is locked",
	ErrExpired:      "the lease has expired",
	ErrLocked:       "a share reservation denies that",
	ErrGrace:        "the server is in its grace period",
	ErrShareDenied:  "a share reservation denies the open",
	ErrMinorVersion: "the server does not offer this minor version",
	ErrNoGrace:      "it is too late to reclaim",
	ErrReclaimBad:   "there is no such lock to reclaim",
	ErrAdminRevoked: "the lock was broken",
}

func (s Status) Error() string {
	if text, ok := statusText[s]; ok {
		return text
	}
	if s < firstOwn {
		return nfs3.Status(s).Error()
	}
	return fmt.Sprintf("NFSv4 status %d", uint32(s))
}
