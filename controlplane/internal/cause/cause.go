// Package cause singles out the refusals to which ONTAP's REST API gives codes of their own.
package cause

import "flexsh/controlplane/model"

// Cause is the Cause of a model.Error. Failed jobs keep theirs, so the values are a stored format.
type Cause string

// Causes.
const (
	NoAggregate           Cause = "no-aggregate"
	MultiplierAlone       Cause = "multiplier-alone"
	VolumeNameTaken       Cause = "volume-name-taken"
	VolumeTooSmall        Cause = "volume-too-small"
	VolumeOffline         Cause = "volume-offline"
	VolumeMounted         Cause = "volume-mounted"
	JunctionAtRoot        Cause = "junction-at-root"
	JunctionInCache       Cause = "junction-in-cache"
	NoPeering             Cause = "no-peering"
	NoOrigin              Cause = "no-origin"
	OriginOffline         Cause = "origin-offline"
	OriginReadOnly        Cause = "origin-read-only"
	NotDrained            Cause = "not-drained"
	WritebackOn           Cause = "writeback-on"
	NoPaths               Cause = "no-paths"
	NoSuchPath            Cause = "no-such-path"
	Prepopulating         Cause = "prepopulating"
	OwnCluster            Cause = "own-cluster"
	NoPeerAddresses       Cause = "no-peer-addresses"
	PassphraseLength      Cause = "passphrase-length"
	PeerVserverNameTaken  Cause = "peer-vserver-name-taken"
	VserverStillHasAPeer  Cause = "vserver-still-has-a-peer"
	PeeringServesACache   Cause = "peering-serves-a-cache"
	PeeringInAnotherState Cause = "peering-in-another-state"
)

// Errorf returns a *model.Error with this cause.
func (c Cause) Errorf(kind model.Kind, format string, args ...any) error {
	return c.Of(model.Errorf(kind, format, args...))
}

// Of returns err with this cause, or nil for nil.
func (c Cause) Of(err error) error {
	e := model.AsError(err)
	if e == nil {
		return nil
	}
	e.Cause = string(c)
	return e
}
