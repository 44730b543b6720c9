package rest

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/internal/units"
)

// reference names another object. A body gives either field, or both.
type reference struct {
	Name string `api:"name"`
	UUID string `api:"uuid"`
}

// named is a reference to something that has no UUID here.
type named struct {
	Name string `api:"name"`
}

// identity begins most records.
type identity struct {
	UUID string `api:"uuid,key"`
	Name string `api:"name,key"`
}

type toggle struct {
	Enabled bool `api:"enabled"`
}

// toggleChange is a toggle in a body.
type toggleChange struct {
	Enabled *bool `api:"enabled"`
}

type guarantee struct {
	Type string `api:"type"`
}

// thin is every volume's guarantee.
var thin = guarantee{"none"}

func each[A, B any](all []A, convert func(A) B) []B {
	out := make([]B, len(all))
	for i, a := range all {
		out[i] = convert(a)
	}
	return out
}

// given is each for a list in a body, which stays nil if it is left out.
func given[A, B any](all []A, convert func(A) B) []B {
	if all == nil {
		return nil
	}
	return each(all, convert)
}

func first[T any](all []T, wanted func(T) bool) (found T) {
	if i := slices.IndexFunc(all, wanted); i >= 0 {
		found = all[i]
	}
	return found
}

func either[T any](yes bool, ifYes, ifNo T) T {
	if yes {
		return ifYes
	}
	return ifNo
}

func valueOr[T any](p *T, otherwise T) T {
	if p == nil {
		return otherwise
	}
	return *p
}

// changed returns the new value, or nil if it is the old one.
func changed[T comparable](was, is T) *T { return either(was != is, &is, nil) }

// directory is the objects of one kind that the caller can see.
type directory []reference

func (d directory) named(name string) reference {
	return reference{name, first(d, func(r reference) bool { return r.Name == name }).UUID}
}

// errMismatch is in the error about a reference whose name and UUID disagree.
var errMismatch = errors.New("are not of the same object")

// resolve returns the name that a body's reference stands for, or "" if it is
// empty. Whether something of a given name exists is for the operation to say.
func (d directory) resolve(path string, ref reference) (string, error) {
	found := first(d, func(r reference) bool { return r.UUID == ref.UUID })
	switch {
	case ref.UUID == "":
		return ref.Name, nil
	case ref.Name != "" && ref.Name != found.Name:
		return "", mismatch{path}
	case found.Name == "":
		return "", model.Errorf(model.NotFound, "Nothing has the UUID %.40q that %s.uuid gives.", ref.UUID, path)
	}
	return found.Name, nil
}

type mismatch struct{ path string }

func (m mismatch) Error() string {
	return "The name and the UUID in " + m.path + " " + errMismatch.Error() + ". Leave one out."
}

func (m mismatch) Unwrap() []error {
	return []error{errMismatch, api.Errorf(api.CodeBadValue, m.path, "%s", m.Error())}
}

func (d directory) resolveAll(path string, refs []reference) (names []string, err error) {
	for _, ref := range refs {
		name, err := d.resolve(path, ref)
		if err := cmp.Or(err, api.Missing(path+".name", name != "")); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

func svmsOf(r *api.Request) directory {
	return each(r.View.Vservers(), func(v model.Vserver) reference { return reference{v.Name, v.ID} })
}

func nodesOf(r *api.Request) directory {
	return each(r.View.Nodes(), func(n model.Node) reference { return reference{n.Name, n.ID} })
}

func aggregatesOf(r *api.Request) directory {
	return each(r.View.Aggregates(), func(a model.Aggregate) reference { return reference{a.Name, a.ID} })
}

func ipspacesOf(r *api.Request) directory {
	return each(r.View.IPspaces(), func(s model.IPspace) reference { return reference{s.Name, s.ID} })
}

func clusterPeersOf(r *api.Request) directory {
	return each(r.View.ClusterPeers(), func(p model.ClusterPeer) reference { return reference{p.Name, p.ID} })
}

// owner returns the SVM that a body names. A vsadmin may leave its own out.
func owner(r *api.Request, svm reference) (string, error) {
	name, err := svmsOf(r).resolve("svm", svm)
	if caller := r.Client.Caller(); caller.Role == model.RoleVsadmin {
		name = cmp.Or(name, caller.Vserver)
	}
	return name, cmp.Or(err, api.Missing("svm.name", name != ""))
}

// nodeStatuses returns how the nodes are, by name, if the request uses any of some fields.
func nodeStatuses(r *api.Request, fields ...string) map[string]model.NodeStatus {
	statuses := map[string]model.NodeStatus{}
	if r.Needs(fields...) {
		for _, s := range r.Client.NodeStatuses(r.Ctx) {
			statuses[s.Name] = s
		}
	}
	return statuses
}

// size is a positive number of bytes in a body.
type size uint64

func (s *size) UnmarshalText(text []byte) error {
	n, err := units.ParseSize(string(text))
	if *s = size(n); err == nil && n == 0 {
		err = errors.New("a size is more than zero")
	}
	return err
}

// address is an IP address in a body.
type address struct{ netip.Addr }

func (a *address) UnmarshalText(text []byte) (err error) {
	if a.Addr, err = netip.ParseAddr(string(text)); err != nil || a.Zone() != "" {
		return errors.New("write an IP address, such as 192.0.2.10")
	}
	a.Addr = a.Unmap()
	return nil
}

// done is the result of a change that needs no job.
func done(err error) (model.Job, error) { return model.Job{}, err }

// created is the result of a creation. Where is pairs of a field and its value.
func created[R any](job model.Job, where ...string) api.Created[R] {
	made := api.Created[R]{Job: job, Where: map[string]string{}}
	for pair := range slices.Chunk(where, 2) {
		made.Where[pair[0]] = pair[1]
	}
	return made
}
