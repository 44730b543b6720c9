// Package controlplane keeps a cluster's configuration and carries out changes to it.
package controlplane

import (
	"context"
	"crypto/ed25519"
	"time"

	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var errPending = model.Errorf(model.Unsupported, "The control plane is not assembled.")

// Plane is one node's control plane.
type Plane struct{}

// Client does operations as one caller; it enforces the role and Vserver confinement. All errors are *model.Error, or the context's.
type Client struct{}

// View is an immutable picture of the configuration, confined to what the caller may see. Lists are sorted by name. Look-ups are O(log n).
type View struct{}

func (p *Plane) Client(caller model.Caller) *Client { panic(errPending) }

// Console is the user admin at the console.
func (p *Plane) Console() *Client { panic(errPending) }

// Authenticate throttles and audits failures. For keys it may be called before the signature is verified.
func (p *Plane) Authenticate(ctx context.Context, cr model.Credentials) (model.Caller, error) {
	panic(errPending)
}
func (p *Plane) SSHHostKey() ed25519.PrivateKey { panic(errPending) }

func (c *Client) Caller() model.Caller { panic(errPending) }
func (c *Client) NodeName() string     { panic(errPending) }
func (c *Client) Now() time.Time       { panic(errPending) }

// View sees every finished write, and fails without a majority.
func (c *Client) View(ctx context.Context) (View, error) { panic(errPending) }

// LocalView never waits or fails: for prompts, completion, version, cluster show.
func (c *Client) LocalView() View { panic(errPending) }

func (v View) Cluster() model.Cluster        { panic(errPending) }
func (v View) Nodes() []model.Node           { panic(errPending) }
func (v View) Aggregates() []model.Aggregate { panic(errPending) }
func (v View) IPspaces() []model.IPspace     { panic(errPending) }
func (v View) LIFs() []model.LIF             { panic(errPending) }

// Vservers includes the admin, node and system Vservers.
func (v View) Vservers() []model.Vserver                        { panic(errPending) }
func (v View) Vserver(name string) (model.Vserver, error)       { panic(errPending) }
func (v View) Volumes() []model.Volume                          { panic(errPending) }
func (v View) Volume(ref model.VolumeRef) (model.Volume, error) { panic(errPending) }
func (v View) VolumeByID(id string) (model.Volume, error)       { panic(errPending) }

// VolumesNamed finds a volume name in every Vserver, for an omitted -vserver.
func (v View) VolumesNamed(name string) []model.Volume                     { panic(errPending) }
func (v View) ExportPolicies() []model.ExportPolicy                        { panic(errPending) }
func (v View) CheckAccess(r model.AccessCheck) ([]model.AccessStep, error) { panic(errPending) }
func (v View) QoSGroups() []model.QoSGroup                                 { panic(errPending) }
func (v View) Thresholds() spec.Thresholds                                 { panic(errPending) }

// ClusterPeers includes offers.
func (v View) ClusterPeers() []model.ClusterPeer       { panic(errPending) }
func (v View) PeerPolicy() model.PeerPolicy            { panic(errPending) }
func (v View) VserverPeers() []model.VserverPeer       { panic(errPending) }
func (v View) PeerPermissions() []model.PeerPermission { panic(errPending) }
func (v View) Jobs() []model.Job                       { panic(errPending) }
func (v View) Job(id uint64) (model.Job, error)        { panic(errPending) }
func (v View) Samples() []model.Sample                 { panic(errPending) }
func (v View) Logins() []model.Login                   { panic(errPending) }
func (v View) UserKeys() []model.UserKey               { panic(errPending) }

// Wait follows a job to its end and returns its Error if it failed. progress may be nil. Every operation that returns a Job has only started it.
func (c *Client) Wait(ctx context.Context, id uint64, progress func(spec.Progress)) (model.Job, error) {
	panic(errPending)
}

// Jobs is View.Jobs with the present progress of the running ones.
func (c *Client) Jobs(ctx context.Context) ([]model.Job, error) { panic(errPending) }

// StopJob stops a prepopulation, a flush or the turning off of write-back.
func (c *Client) StopJob(ctx context.Context, id uint64) error { panic(errPending) }

func (c *Client) ModifyCluster(ctx context.Context, r model.ClusterModify) error { panic(errPending) }

// NodeStatuses needs no majority. It also gives aggregates their size and LIFs their operational status.
func (c *Client) NodeStatuses(ctx context.Context) []model.NodeStatus { panic(errPending) }
func (c *Client) CreateAggregate(ctx context.Context, r model.AggregateCreate) error {
	panic(errPending)
}
func (c *Client) DeleteAggregate(ctx context.Context, name string) error     { panic(errPending) }
func (c *Client) SetThresholds(ctx context.Context, t spec.Thresholds) error { panic(errPending) }
func (c *Client) CreateIPspace(ctx context.Context, name string) error       { panic(errPending) }
func (c *Client) DeleteIPspace(ctx context.Context, name string) error       { panic(errPending) }
func (c *Client) CreateLIF(ctx context.Context, r model.LIFCreate) error     { panic(errPending) }
func (c *Client) ModifyLIF(ctx context.Context, r model.LIFModify) error     { panic(errPending) }
func (c *Client) DeleteLIF(ctx context.Context, vserver, name string) error  { panic(errPending) }

func (c *Client) CreateVserver(ctx context.Context, r model.VserverCreate) (model.Job, error) {
	panic(errPending)
}
func (c *Client) ModifyVserver(ctx context.Context, r model.VserverModify) error { panic(errPending) }

// DeleteVserver deletes the root volume too; other volumes and peerings must be gone.
func (c *Client) DeleteVserver(ctx context.Context, name string) (model.Job, error) {
	panic(errPending)
}
func (c *Client) CreateNFS(ctx context.Context, r model.NFSSettings) error { panic(errPending) }
func (c *Client) ModifyNFS(ctx context.Context, r model.NFSSettings) error { panic(errPending) }
func (c *Client) DeleteNFS(ctx context.Context, vserver string) error      { panic(errPending) }
func (c *Client) CreateExportPolicy(ctx context.Context, vserver, name string) error {
	panic(errPending)
}
func (c *Client) DeleteExportPolicy(ctx context.Context, vserver, name string) error {
	panic(errPending)
}
func (c *Client) CreateExportRule(ctx context.Context, r model.ExportRuleSettings) (index int, err error) {
	panic(errPending)
}
func (c *Client) ModifyExportRule(ctx context.Context, r model.ExportRuleSettings) error {
	panic(errPending)
}
func (c *Client) DeleteExportRule(ctx context.Context, vserver, policy string, index int) error {
	panic(errPending)
}
func (c *Client) CreateQoSGroup(ctx context.Context, r model.QoSGroupCreate) error { panic(errPending) }
func (c *Client) ModifyQoSGroup(ctx context.Context, r model.QoSGroupModify) error { panic(errPending) }
func (c *Client) DeleteQoSGroup(ctx context.Context, name string) error            { panic(errPending) }

func (c *Client) CreateVolume(ctx context.Context, r model.VolumeCreate) (model.Job, error) {
	panic(errPending)
}

// ModifyVolume is also mount, unmount, online, offline, size, rename and origin config modify. Going offline unmounts nothing.
func (c *Client) ModifyVolume(ctx context.Context, r model.VolumeModify) error { panic(errPending) }
func (c *Client) DeleteVolume(ctx context.Context, ref model.VolumeRef) (model.Job, error) {
	panic(errPending)
}

// Usage is keyed by volume ID, with one call a node. Volumes whose node is down are left out.
func (c *Client) Usage(ctx context.Context, volumes []model.Volume) map[string]spec.Usage {
	panic(errPending)
}
func (c *Client) CreateSnapshot(ctx context.Context, r model.SnapshotCreate) (model.Job, error) {
	panic(errPending)
}
func (c *Client) RestoreSnapshot(ctx context.Context, ref model.VolumeRef, name string) (model.Job, error) {
	panic(errPending)
}
func (c *Client) DeleteSnapshot(ctx context.Context, ref model.VolumeRef, name string) error {
	panic(errPending)
}

// Snapshots is keyed by volume ID, like Usage; the error names a node that did not answer, beside the others' results.
func (c *Client) Snapshots(ctx context.Context, volumes []model.Volume) (map[string][]spec.Snapshot, error) {
	panic(errPending)
}

// Locks is like Snapshots. Paths are from the volume's root.
func (c *Client) Locks(ctx context.Context, volumes []model.Volume) (map[string][]spec.Lock, error) {
	panic(errPending)
}

// BreakLock takes /junction/file (or a path from the root of an unmounted volume).
func (c *Client) BreakLock(ctx context.Context, ref model.VolumeRef, path string) error {
	panic(errPending)
}

func (c *Client) CreateCache(ctx context.Context, r model.CacheCreate) (model.Job, error) {
	panic(errPending)
}
func (c *Client) ModifyCache(ctx context.Context, r model.CacheModify) (model.Job, error) {
	panic(errPending)
}
func (c *Client) DeleteCache(ctx context.Context, r model.CacheDelete) (model.Job, error) {
	panic(errPending)
}
func (c *Client) CleanupCache(ctx context.Context, r model.CacheCleanup) error { panic(errPending) }
func (c *Client) SyncCacheProperties(ctx context.Context, ref model.VolumeRef) error {
	panic(errPending)
}
func (c *Client) Prepopulate(ctx context.Context, ref model.VolumeRef, p spec.Prepopulate) (model.Job, error) {
	panic(errPending)
}

// FlushCache flushes one file, or all if path is "".
func (c *Client) FlushCache(ctx context.Context, ref model.VolumeRef, path string) (model.Job, error) {
	panic(errPending)
}

// CacheStatuses, DirtyFiles and Orphans are like Snapshots, and skip volumes that are not caches.
func (c *Client) CacheStatuses(ctx context.Context, volumes []model.Volume) (map[string]spec.CacheStatus, error) {
	panic(errPending)
}
func (c *Client) DirtyFiles(ctx context.Context, volumes []model.Volume) (map[string][]spec.DirtyFile, error) {
	panic(errPending)
}
func (c *Client) Orphans(ctx context.Context, volumes []model.Volume) (map[string][]spec.Orphan, error) {
	panic(errPending)
}

// RecoverOrphan and DeleteOrphan take id 0 for the only orphan of that path.
func (c *Client) RecoverOrphan(ctx context.Context, ref model.VolumeRef, path string, id uint64, destination string) (missing []spec.ByteRange, err error) {
	panic(errPending)
}
func (c *Client) DeleteOrphan(ctx context.Context, ref model.VolumeRef, path string, id uint64) error {
	panic(errPending)
}
func (c *Client) Connections(ctx context.Context) ([]model.Connection, error) { panic(errPending) }

// CheckCaches skips volumes that are neither caches nor origins.
func (c *Client) CheckCaches(ctx context.Context, volumes []model.Volume) ([]model.Finding, error) {
	panic(errPending)
}

func (c *Client) CreateClusterPeer(ctx context.Context, r model.ClusterPeerCreate) (model.ClusterPeerCreated, error) {
	panic(errPending)
}
func (c *Client) ModifyClusterPeer(ctx context.Context, r model.ClusterPeerModify) error {
	panic(errPending)
}
func (c *Client) DeleteClusterPeer(ctx context.Context, name string) error    { panic(errPending) }
func (c *Client) ModifyOffer(ctx context.Context, r model.OfferModify) error  { panic(errPending) }
func (c *Client) CancelOffer(ctx context.Context, name string) error          { panic(errPending) }
func (c *Client) SetPeerPolicy(ctx context.Context, p model.PeerPolicy) error { panic(errPending) }

// ClusterPeerStatuses serves cluster peer show and health show from the latest probes.
func (c *Client) ClusterPeerStatuses(ctx context.Context) ([]model.ClusterPeerStatus, error) {
	panic(errPending)
}

// PingPeers probes now, once, from every node to every address of one peer, or of all if name is "".
func (c *Client) PingPeers(ctx context.Context, name string) ([]model.PeerPath, error) {
	panic(errPending)
}
func (c *Client) CreateVserverPeer(ctx context.Context, r model.VserverPeerCreate) (model.Job, error) {
	panic(errPending)
}
func (c *Client) ChangeVserverPeer(ctx context.Context, r model.VserverPeerChange) (model.Job, error) {
	panic(errPending)
}
func (c *Client) CreatePeerPermission(ctx context.Context, p model.PeerPermission) error {
	panic(errPending)
}
func (c *Client) ModifyPeerPermission(ctx context.Context, p model.PeerPermission) error {
	panic(errPending)
}
func (c *Client) DeletePeerPermission(ctx context.Context, peerCluster, vserver string) error {
	panic(errPending)
}

// Events come from the nodes that answer, newest first.
func (c *Client) Events(ctx context.Context) ([]model.Event, error) { panic(errPending) }

// Statistics returns the counters as they stand.
func (c *Client) Statistics(ctx context.Context, f model.SampleFilter) ([]model.Instance, error) {
	panic(errPending)
}

// StartSample names the sample if id is "".
func (c *Client) StartSample(ctx context.Context, id string, f model.SampleFilter) (model.Sample, error) {
	panic(errPending)
}

// StopSample, SampleStatistics and DeleteSample take "" for the latest sample.
func (c *Client) StopSample(ctx context.Context, id string) (model.Sample, error) { panic(errPending) }
func (c *Client) SampleStatistics(ctx context.Context, id string) (model.Sample, []model.Instance, error) {
	panic(errPending)
}
func (c *Client) DeleteSample(ctx context.Context, id string) error { panic(errPending) }

func (c *Client) CreateLogin(ctx context.Context, r model.LoginCreate) error { panic(errPending) }
func (c *Client) ModifyLogin(ctx context.Context, r model.LoginModify) error { panic(errPending) }
func (c *Client) DeleteLogin(ctx context.Context, ref model.LoginRef) error  { panic(errPending) }

// SetPassword needs old only when callers change their own, and not at the console.
func (c *Client) SetPassword(ctx context.Context, ref model.AccountRef, old, password string) error {
	panic(errPending)
}
func (c *Client) LockAccount(ctx context.Context, ref model.AccountRef, locked bool) error {
	panic(errPending)
}

// AddUserKey takes the next free index if k.Index is negative.
func (c *Client) AddUserKey(ctx context.Context, k model.UserKey) error { panic(errPending) }
func (c *Client) DeleteUserKey(ctx context.Context, ref model.AccountRef, index int) error {
	panic(errPending)
}

// Audit records a change or a login; front ends call it, with secrets removed from input.
func (c *Client) Audit(input string, outcome error) { panic(errPending) }

// AuditLog is oldest first.
func (c *Client) AuditLog(ctx context.Context) ([]model.AuditRecord, error) { panic(errPending) }
