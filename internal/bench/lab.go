package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"flexsh/internal/console"
	"flexsh/shell"
)

// Host says where labs run.
type Host struct {
	// Program is flexsh itself. A lab runs in a process of its own, as any server would.
	Program string
	// Dir holds each lab's files while it runs.
	Dir string
	// Profile, unless empty, is where a lab writes its CPU profile.
	Profile string
}

// Lab is a running lab. Its first site has the volume "origin", and the others are peered with it.
type Lab struct {
	*Child
	Dir     string
	sites   int
	clients Clients
}

// OriginSite and OriginVolume name a lab's origin. Site n is cluster "siten" with Vserver "vsn".
const (
	OriginSite   = 1
	OriginVolume = "origin"
)

// volumeSize is thin, and so large that no run meets a limit of space.
const volumeSize = "10TB"

func definition(sites int) string {
	var text strings.Builder
	for site := OriginSite; site <= sites; site++ {
		fmt.Fprintf(&text, `lab cluster create -cluster site%d
site%[1]d::> vserver create -vserver vs%[1]d -aggregate aggr1
vserver nfs create -vserver vs%[1]d
vserver export-policy rule create -vserver vs%[1]d -policyname default -clientmatch 127.0.0.0/8 -rorule sys -rwrule sys -superuser sys
`, site)
		if site == OriginSite {
			fmt.Fprintf(&text, "volume create -volume %s -aggregate aggr1 -size %s -junction-path /%[1]s -unix-permissions 0777\n", OriginVolume, volumeSize)
			continue
		}
		fmt.Fprintf(&text, `site1::> cluster peer create -peer-addrs 127.0.%d.1 -passphrase only-in-this-lab-%[1]d -initial-allowed-vserver-peers vs1
site%[1]d::> cluster peer create -peer-addrs 127.0.1.1 -passphrase only-in-this-lab-%[1]d
vserver peer create -vserver vs%[1]d -peer-vserver vs1 -peer-cluster site1 -applications flexcache
`, site)
	}
	return text.String()
}

// Start builds a lab of some sites, with instant links and no cache.
func (h Host) Start(ctx context.Context, sites int) (l *Lab, err error) {
	l = &Lab{sites: sites}
	if err = os.MkdirAll(h.Dir, 0o700); err == nil {
		l.Dir, err = os.MkdirTemp(h.Dir, "bench-")
	}
	if err != nil {
		return nil, fmt.Errorf("%w; choose another directory with --dir", err)
	}
	file := filepath.Join(l.Dir, "bench.cmd")
	args := []string{"lab", "--lab", file, "--dir", l.Dir}
	if h.Profile != "" {
		args = append(args, "--cpu-profile", h.Profile)
	}
	if err = os.WriteFile(file, []byte(definition(sites)), 0o600); err == nil {
		l.Child, err = Spawn(ctx, "ready", h.Program, args...)
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(l.Dir))
	}
	return l, nil
}

// Close stops the lab and deletes its files.
func (l *Lab) Close() error {
	l.clients.Close()
	return errors.Join(l.Stop(), os.RemoveAll(l.Dir))
}

// Run runs commands at a site, at advanced privilege. Unless record is nil, the first record shown is decoded into it.
func (l *Lab) Run(ctx context.Context, site int, record any, format string, args ...any) error {
	commands := fmt.Sprintf(format, args...)
	script, err := shell.Text("", fmt.Sprintf("lab connect -cluster site%d\nset -privilege advanced -confirmations off\n%s\n", site, commands))
	if err != nil {
		return err
	}
	session, conn, err := console.Attach(ctx, l.Dir, true)
	if err != nil {
		return fmt.Errorf("the benchmark's lab has stopped: %w", err)
	}
	defer conn.Close()
	var out, aside strings.Builder
	switch err := (&shell.Runner{Session: session, Output: &out, Messages: &aside, Errors: &aside}).Run(ctx, script); {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		return fmt.Errorf("%q failed in the benchmark's lab: %s", commands, strings.TrimSpace(aside.String()))
	case record == nil:
		return nil
	}
	return json.NewDecoder(strings.NewReader(out.String())).Decode(record)
}

// SetLinks shapes the links between the origin and the other sites. Zero megabits a second is no limit.
func (l *Lab) SetLinks(ctx context.Context, rtt time.Duration, megabits uint) (err error) {
	bandwidth := "unlimited"
	if megabits > 0 {
		bandwidth = fmt.Sprintf("%dMbps", megabits)
	}
	for site := OriginSite + 1; site <= l.sites && err == nil; site++ {
		err = l.Run(ctx, OriginSite, nil, "lab link modify -cluster site1 -peer site%d -rtt %dus -bandwidth %s", site, rtt.Microseconds(), bandwidth)
	}
	return err
}

// Volume is one of a lab's volumes, with clients that have mounted it.
type Volume struct {
	Clients
	Name string
	lab  *Lab
	site int
}

func (l *Lab) mount(ctx context.Context, site int, name string, clients int) (Volume, error) {
	v := Volume{Name: name, lab: l, site: site}
	var endpoint struct{ Address netip.AddrPort }
	err := l.Run(ctx, site, &endpoint, "lab endpoint show -cluster site%d -protocol nfs", site)
	if at := endpoint.Address; err == nil {
		v.Clients, err = Export{Host: at.Addr().String(), Port: at.Port(), MountPort: at.Port(), Path: "/" + name}.Mount(ctx, clients)
	}
	l.clients = append(l.clients, v.Clients...)
	return v, err
}

// Origin mounts the origin.
func (l *Lab) Origin(ctx context.Context, clients int) (Volume, error) {
	return l.mount(ctx, OriginSite, OriginVolume, clients)
}

// NewCache creates a cache at a site, and mounts it.
func (l *Lab) NewCache(ctx context.Context, site int, name string, writeback bool, clients int) (Volume, error) {
	err := l.Run(ctx, site, nil, "volume flexcache create -volume %s -aggr-list aggr1 -aggr-list-multiplier 1 -size %s "+
		"-origin-vserver vs1 -origin-volume %s -junction-path /%[1]s -is-writeback-enabled %[4]t", name, volumeSize, OriginVolume, writeback)
	if err != nil {
		return Volume{}, err
	}
	return l.mount(ctx, site, name, clients)
}

// Flush returns once a cache's dirty data is stable at the origin.
func (v Volume) Flush(ctx context.Context) error {
	return v.lab.Run(ctx, v.site, nil, "volume flexcache flush -volume %s", v.Name)
}

// Statistics are some of a cache's counters.
type Statistics struct {
	OriginRequests uint64 `json:"origin-requests"`
	DirtyBytes     uint64 `json:"dirty-bytes"`
	XLDs           uint64 `json:"xlds"`
}

// Statistics returns a cache's counters.
func (v Volume) Statistics(ctx context.Context) (s Statistics, err error) {
	err = v.lab.Run(ctx, v.site, &s, "volume flexcache statistics show -volume %s -fields origin-requests,dirty-bytes,xlds", v.Name)
	return s, err
}
